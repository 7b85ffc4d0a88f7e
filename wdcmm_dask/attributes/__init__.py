"""What a table of nodes adds to a result: names for people, and descriptions."""
