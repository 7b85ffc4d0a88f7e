"""Files that are no table of edges: those of other graph tools, and matrices with names."""
