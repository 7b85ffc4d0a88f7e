"""All that knows of Dask's scheduler: clusters, their workers, and where tasks run."""
