"""Finished stages, kept so that a job that was killed can continue."""
