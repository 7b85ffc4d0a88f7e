"""Table formats, whose log says which of the files in a folder are data."""
