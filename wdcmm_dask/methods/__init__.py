"""The methods. To add one, write a module that has a `METHOD`, and name it here."""

#: The default is the first. A module is imported when its method is used.
METHODS = {
    "refined": "wdcmm_dask.methods.refined",
    "scd": "wdcmm_dask.methods.scd",
    "spacl": "wdcmm_dask.methods.comparison.spacl",
    "geonmf": "wdcmm_dask.methods.comparison.geonmf",
    "mixed-score": "wdcmm_dask.methods.comparison.mixed_score",
    "occam": "wdcmm_dask.methods.comparison.occam",
}
