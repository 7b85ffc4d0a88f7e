"""Modularity, scores against a truth, and the memberships that users give for them."""
