"""Compiled loops over one block. They release the GIL and know nothing of Dask."""
