"""Compiled loops over one block. They release the GIL and know nothing of Dask.

Most wait on memory, since each edge leads to another cache line. So they prefetch those lines, and
keep a node's values in one.
"""
