"""`wdcmm report`: a stored result's page again, perhaps with attributes. Its tables stay."""

from typing import Any

from wdcmm_dask.pipeline import with_attributes
from wdcmm_dask.queries.reading import Request
from wdcmm_dask.results.atlas import page_of
from wdcmm_dask.results.folder import read_folder
from wdcmm_dask.results.writing import replace_report
from wdcmm_dask.spec.options import AttributeOptions
from wdcmm_dask.storage.place import Place


def write_report(
    folder: Any, attributes: AttributeOptions | None, options: dict[str, Any]
) -> tuple[Place, list[str]]:
    """Return the file, and the warnings of the result and of any attributes."""
    while True:
        result = stored = read_folder(folder)
        if attributes is None:
            page = page_of(stored)
        else:
            request = Request.of(stored, None, None, options, quiet=True)
            with request.runner() as runner:
                result = with_attributes(stored, attributes, request.reading, runner)[0]
                page = page_of(result)
        if file := replace_report(folder, stored.run, page):
            return file, list(dict.fromkeys(result.run["warnings"]))
