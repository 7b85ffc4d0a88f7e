"""Number the nodes and hold the matrix as row blocks on the workers."""
