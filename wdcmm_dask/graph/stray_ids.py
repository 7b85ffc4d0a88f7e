"""Text ids that an export made: of a missing value, or of a large number."""

from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import as_texts
from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.graph.nodes import Nodes

_NULLS = ["\\N", "NULL", "null", "(null)", "None", "NaN", "nan", "<NA>", "#N/A"]
#: These are also a country and an element, so they count only among numbers.
_NULLS_AMONG_NUMBERS = ["NA", "N/A"]


def stray_id_warnings(nodes: Nodes, columns: Columns, runner: Runner) -> list[str]:
    if not nodes.columns[0].is_text:
        return []
    found = zip(*runner.collect(_strays, nodes.ids), strict=True)
    nulls, powers = (list(dict.fromkeys(chain(*each))) for each in found)
    warnings = []
    for null in nulls:
        filters = " and ".join(f"--filter '{end}!={null}'" for end in columns.names[:2])
        warnings.append(
            f"The id '{null}' was read as a node, and may stand for a missing one. To leave its "
            f"rows out, give {filters}."
        )
    if powers:
        warnings.append(
            f"The id {powers[0]!r} was read as text, and so is another node than "
            f"{float(powers[0]):.0f}. Write the ids in full; in R, after options(scipen = 99)."
        )
    return warnings


def _strays(ids: pa.Array) -> tuple[list[str], list[str]]:
    def among(words: list[str]) -> list[str]:
        return ids.filter(pc.is_in(ids, as_texts(words).cast(ids.type))).to_pylist()

    nulls = among(_NULLS + _NULLS_AMONG_NUMBERS)
    if nulls and pc.sum(pc.ascii_is_decimal(ids)).as_py() < 0.9 * (len(ids) - len(nulls)):
        nulls = among(_NULLS)
    signed = ids.filter(pc.match_substring(ids, "+"))
    powers = signed.filter(pc.match_substring_regex(signed, r"^\d(\.\d+)?[eE]\+[012]?\d$"))
    return nulls, powers[:1].to_pylist()
