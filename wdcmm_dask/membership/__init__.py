"""From eigenvectors to each node's shares."""
