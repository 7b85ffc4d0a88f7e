"""Files on any fsspec store: what we need of one, whole-or-nothing writing, and the lock."""
