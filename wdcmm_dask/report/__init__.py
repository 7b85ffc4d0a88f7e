"""A result for people: as a few lines of text, as plots, and as one page."""
