"""Tables of nodes: labels, descriptions of communities, and seeds."""
