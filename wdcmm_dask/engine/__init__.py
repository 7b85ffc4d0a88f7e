"""Run tasks on threads or on a Dask cluster. No other package knows Dask's scheduler."""
