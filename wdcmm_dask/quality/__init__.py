"""Modularity, and the choice of k."""
