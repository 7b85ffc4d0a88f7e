"""Read files that are not tables of edges: other tools' graph formats, and labelled matrices."""
