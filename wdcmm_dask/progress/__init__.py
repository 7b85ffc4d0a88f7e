"""Name and time the stages of a run, and report their progress to the user."""
