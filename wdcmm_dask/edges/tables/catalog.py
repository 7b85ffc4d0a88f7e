"""Look up an Iceberg table by its catalog and name, or take one that `pyiceberg` has loaded.

The client asks the catalog once, for the current metadata file. The workers read the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from wdcmm_dask.edges.tables.common import one_line
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.iceberg_settings import store_properties
from wdcmm_dask.storage.urls import redacted

_SCHEME = "iceberg://"


@dataclass(frozen=True)
class CatalogTable:
    name: str
    metadata_file: str
    #: The catalog's settings for the table's store, with any credentials.
    properties: Mapping[str, str] = field(repr=False)

    def __str__(self) -> str:
        return self.name


def names_table(given: Any) -> bool:
    """Return whether this is an `iceberg://` URL or a table of `pyiceberg`."""
    if isinstance(given, str):
        return given.startswith(_SCHEME)
    return hasattr(given, "metadata_location") and hasattr(given, "scan")


def look_up(given: Any) -> CatalogTable:
    if isinstance(given, str):
        name, table = redacted(given), _load(given)
    else:
        catalog = getattr(given.catalog, "name", "")
        name, table = f"{_SCHEME}{catalog}/{'.'.join(given.name())}", given
    settings = store_properties(table.io.properties)
    return CatalogTable(name, table.metadata_location, settings)


def _load(url: str) -> Any:
    catalog_name, _, table_name = url.removeprefix(_SCHEME).rstrip("/").partition("/")
    if not catalog_name or "." not in table_name:
        raise InputError(f"{redacted(url)} names no table. Write {_SCHEME}CATALOG/NAMESPACE.TABLE.")
    try:
        from pyiceberg.catalog import load_catalog
        from pyiceberg.utils.config import Config
    except ImportError:
        raise InputError(
            f"To read {redacted(url)}, install wdcmm-dask's `iceberg` extra on the client and the "
            "workers."
        ) from None
    # pyiceberg itself reads its configuration only once, as it is imported.
    config = Config()
    settings: Any = config.get_catalog_config(catalog_name)
    if settings is None:
        known = ", ".join(map(repr, config.get_known_catalogs())) or "none"
        raise InputError(
            f"pyiceberg knows no catalog for {redacted(url)}; it knows {known}. Describe it in "
            ".pyiceberg.yaml, or in PYICEBERG_CATALOG__NAME__URI and its like."
        )
    try:
        with load_catalog(catalog_name, **settings) as catalog:
            return catalog.load_table(table_name)
    except Exception as error:  # Each catalog's client has its own kinds of error.
        raise InputError(
            f"Cannot load {url} ({one_line(error)}). Check the table's name, and the catalog's "
            "settings."
        ) from None
