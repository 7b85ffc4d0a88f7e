"""Model selection: k, the structure, the levels, the transform and the layers' weights."""
