"""Finding out from all ids which of them are one node, and which stand for a missing one.

Files are read in parts, and one part cannot tell whether `7.0` is a number or `NULL` a name. So the
ids are first read as they are spelled. If this survey finds a need, they are read again.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy, as_texts
from wdcmm_dask.edges.ids import FLOAT_ID, NULL_WORDS, Spelling
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.nodes import Nodes, is_beyond_ascii
from wdcmm_dask.spec.options import ReadOptions

#: These words for a missing value may also be real names, as NA is for Namibia.
_ALSO_NAMES = ("NA", "N/A", "n/a", "-", ".", "?")
#: A spreadsheet keeps six digits of a long number, and a float keeps sixteen.
_ROUNDED = r"^-?(\d([.,]\d{1,5})?E\+\d\d|\d([.,]\d+)?[eE]\+?(1[6-9]|2\d)|\d{17,}[.,]0)$"


def needed_spelling(
    nodes: Nodes, samples: Parts, options: ReadOptions, is_text: bool, runner: Runner
) -> Spelling | None:
    """Return how to read the ids again, or None if they are right as they are.

    `samples` are ids of random edge ends, and `is_text` says that they come from a text file.
    """
    if options.exact_ids or not nodes.columns[0].is_text:
        return None
    sides = nodes.sides if options.bipartite and nodes.sides else [None] * len(nodes.ids)
    surveys = runner.collect(_survey, nodes.ids, sides, kinds=len(nodes.kinds))
    nulls: list[tuple[str, ...]] = []
    floats: list[bool] = []
    for of_side in zip(*surveys, strict=True):
        counts, found, rounded = zip(*of_side, strict=True)
        names, plain, fractional, grouped, long = np.sum(counts, axis=0)
        if long and grouped == names > 0:
            raise InputError(
                "Some ids have their digits in groups, as 1,234 has, and others do not, so that "
                "one number may be two nodes. Write all in one way, or give --exact-ids."
            )
        words = sorted(set().union(*found))
        if names or not plain + fractional:
            words = _likely_nulls(words, samples, is_text, runner)
            if words and options.invalid != "drop":
                raise InputError(
                    f"The id {words[0]!r} may be a name, or may stand for a missing id. If it is a "
                    "name, give --exact-ids. If not, correct its rows, or say with --invalid that "
                    "they are to be left out."
                )
        elif example := next(filter(None, rounded), None):
            raise InputError(
                f"The id {example!r} is a long number that has lost its last digits, as in a "
                "spreadsheet or a column of floats. Write the ids again, as text or as integers."
            )
        nulls.append(tuple(words))
        floats.append(bool(fractional and not names and (is_text or plain)))
    variants = None
    if any(runner.collect(is_beyond_ascii, nodes.ids)):
        variants = runner.call(pa.concat_tables, runner.map(_variants, nodes.by_print(runner)))
        variants = variants if runner.gather(runner.call(len, variants)) else None
    is_needed = any(nulls) or any(floats) or variants is not None
    return Spelling(tuple(nulls), tuple(floats), variants) if is_needed else None


def _survey(
    ids: pa.Array, sides: np.ndarray | None, kinds: int
) -> list[tuple[list[int], list[str], str | None]]:
    """Return, for each kind of node: counts of its ids by their form, its words for a missing
    value, and any number that was rounded."""
    surveys = []
    for own in [ids] if sides is None else [ids.filter(sides == side) for side in range(kinds)]:
        is_null = pc.is_in(own, as_texts(NULL_WORDS).cast(own.type))
        words, own = own.filter(is_null).to_pylist(), own.filter(pc.invert(is_null))
        # One name shows that the ids are no numbers, and names sort after digits.
        own = own[-1:] if _count(own[-1:], r"[^\d.,eE+ -]") else own
        plain = _count(own, r"^[+-]?\d+$")
        floats = own.filter(pc.match_substring_regex(own, FLOAT_ID))
        rounded = floats.filter(pc.match_substring_regex(floats, _ROUNDED))[:1].to_pylist()
        counts = [len(own) - plain - len(floats), plain, len(floats)]
        counts += [_count(own, r"^[1-9]\d{0,2}([., ]\d{3})+$"), _count(own, r"^\d{4,}$")]
        surveys.append((counts, words, next(iter(rounded), None)))
    return surveys


def _count(ids: pa.Array, pattern: str) -> int:
    return int(as_numpy(pc.match_substring_regex(ids, pattern)).sum())


def _likely_nulls(words: list[str], samples: Parts, is_text: bool, runner: Runner) -> list[str]:
    """Return the words that are unlikely as names. A missing id is often the commonest of all."""
    commonest = runner.gather(runner.call(_commonest, samples)) if words else None
    return [word for word in words if word == commonest or (is_text and word not in _ALSO_NAMES)]


def _commonest(samples: list[pa.Array]) -> str | None:
    """Return the id with clearly the most edges, if there is one."""
    ids, counts = pc.value_counts(pa.concat_arrays(samples)).flatten()
    second, first = np.sort(np.append(as_numpy(counts), 0))[-2:]
    return ids[int(as_numpy(counts).argmax())].as_py() if first > 1.2 * second else None


def _variants(spellings: pa.Table) -> pa.Table:
    """Return each `id` that has another spelling, with the shortest of them as its `node`."""
    spellings = spellings.append_column("bytes", pc.binary_length(spellings["id"]))
    spellings = spellings.sort_by([(name, "ascending") for name in ("node", "bytes", "id")])
    shortest = spellings["id"].take(pc.index_in(spellings["node"], spellings["node"]))
    is_plain = pc.and_(spellings["row"].is_valid(), pc.string_is_ascii(spellings["node"]))
    shortest = pc.if_else(is_plain, spellings["node"], shortest)
    return pa.table({"id": spellings["id"], "node": shortest}).filter(
        pc.not_equal(spellings["id"], shortest)
    )
