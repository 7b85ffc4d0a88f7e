"""One label for each node, found level by level; and from those labels, the overlap."""
