"""The result of a run, in memory and as a folder."""
