"""The stages of a run, and what the user is told while they last."""
