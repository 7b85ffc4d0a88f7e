"""Operators and their leading eigenpairs."""
