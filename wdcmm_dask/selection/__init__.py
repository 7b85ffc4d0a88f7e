"""Choosing k and the structure, and the estimators of K."""
