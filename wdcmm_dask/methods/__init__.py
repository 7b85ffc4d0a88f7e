"""The methods. To add one, write a module that has a `METHOD`, and name it here."""

#: The default is the first. A module is imported when its method is used.
METHODS = {
    "refined": "wdcmm_dask.methods.refined",
    "multilevel": "wdcmm_dask.methods.multilevel",
    "scd": "wdcmm_dask.methods.scd",
    "spacl": "wdcmm_dask.methods.comparison.spacl",
    "geonmf": "wdcmm_dask.methods.comparison.geonmf",
    "mixed-score": "wdcmm_dask.methods.comparison.mixed_score",
    "occam": "wdcmm_dask.methods.comparison.occam",
}
#: The method that `--k many` stands for.
FOR_MANY = "multilevel"
FOR_FEW = [name for name in METHODS if name != FOR_MANY]


class _Default(str):
    """The default method, where the caller has not named it."""


DEFAULT = _Default(next(iter(METHODS)))


def named(method: str, k: object) -> str:
    if isinstance(method, _Default):
        return FOR_MANY if isinstance(k, str) and k == "many" else str(method)
    return method


def unless_default(method: str) -> str:
    """For a caller that cannot tell its parameter's default from the same value given."""
    return DEFAULT if method == DEFAULT else method
