"""Read table formats, whose log says which of the files in a folder are current data."""
