"""`python -m wdcmm_dask.cli.schemas DIR` writes the published schemas."""

import json
import sys
from pathlib import Path

from wdcmm_dask.cli.keys import JOB
from wdcmm_dask.spec.results import RUN, TABLES


def published() -> dict[str, str]:
    """Return the text of each file in `schemas/`, by its name."""
    columns = {
        table: [
            {"name": name, "type": kind, "description": text} for name, (kind, text) in own.items()
        ]
        for table, own in TABLES.items()
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    documents = {
        "run.schema.json": dialect | RUN,
        "job.schema.json": dialect | JOB,
        "columns.json": columns,
    }
    return {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}


if __name__ == "__main__":
    for file_name, content in published().items():
        Path(sys.argv[1], file_name).write_text(content)
