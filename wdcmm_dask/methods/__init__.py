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
    """An option's default, where the caller has not given it."""


DEFAULT, AUTO = next(iter(METHODS)), _Default("auto")


def is_given(value: object) -> bool:
    return value is not None and not isinstance(value, _Default)


def named(method: str, k: object, needs_many: bool = False) -> str:
    """Return the method to run. `needs_many` says that an option of `--k many` is given."""
    is_many = isinstance(k, str) and (k == "many" or (k == "auto" and needs_many))
    return FOR_MANY if is_many and method == DEFAULT else method
