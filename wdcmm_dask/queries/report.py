"""`wdcmm report`: write a stored result's page again, and leave its tables unchanged."""

from typing import Any

from wdcmm_dask.attributes.annotate import attach_attributes
from wdcmm_dask.queries.request import Request
from wdcmm_dask.results.explorer_data import render_page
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
            page = render_page(stored)
        else:
            request = Request.of(stored, None, None, options, quiet=True)
            with request.runner() as runner:
                result = attach_attributes(stored, attributes, request.reading, runner)[0]
                page = render_page(result)
        if file := replace_report(folder, stored.run, page):
            return file, list(dict.fromkeys(result.run["warnings"]))
