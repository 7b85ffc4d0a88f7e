"""One function for each command, which calls the library and prints the outcome."""

import os
import sys
from collections.abc import Callable
from json import dumps
from typing import Any

import wdcmm_dask as wd
from wdcmm_dask.errors import warn_all
from wdcmm_dask.queries.assign import assign_to_folder
from wdcmm_dask.queries.expand import expand
from wdcmm_dask.queries.explain import explain
from wdcmm_dask.queries.explain_text import format_explanation
from wdcmm_dask.queries.history import format_history, history_table
from wdcmm_dask.queries.output import check_table_file, write_table
from wdcmm_dask.queries.report import write_report
from wdcmm_dask.queries.request import Request
from wdcmm_dask.report import words
from wdcmm_dask.results.folder import read_folder
from wdcmm_dask.spec.options import AttributeOptions
from wdcmm_dask.storage.urls import redacted

_SCORES = {
    "hamming": "Hamming error (0 to 2, lower is better)",
    "hamming_induced": "Hamming error of the worst community",
    "relative": "Relative error",
    "onmi_lfk": "Overlapping NMI, LFK (0 to 1, higher is better)",
    "onmi_max": "Overlapping NMI, max-normalised",
    "f1": "Best-match F1 (0 to 1, higher is better)",
    "weighted_f1": "The same, with each community counting by its size",
}


def _show(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(str(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # A reader such as `head` has seen enough; the run itself went well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _detect(edges: list[str], json: bool = False, quiet: bool = False, **options: Any) -> None:
    if {"time", "window", "step"} & set(options):
        return _detect_windows(edges, json, quiet, options)
    result = wd.detect(edges, quiet=quiet, **options)
    if json or not quiet:
        _show(dumps(result.run, indent=2) if json else result)
    if not (json or quiet or options.get("no_report")):
        _show(f"\nThe report is {redacted(options['out']).rstrip('/')}/report.html")


def _detect_windows(edges: list[str], json: bool, quiet: bool, options: dict[str, Any]) -> None:
    if not {"time", "window"} <= set(options):
        raise wd.InputError("Windows need both --time and --window, as in --time day --window 7d.")
    runs = {n: each.run for n, each in wd.detect_windows(edges, quiet=quiet, **options).items()}
    if json:
        _show(dumps(runs, indent=2))
    elif not quiet:
        lines = [f"{name}  {words.headline(run)}" for name, run in runs.items()]
        lines += ["", "In the last window:", *words.describe_steps(list(runs.values())[-1])]
        folder = redacted(options["out"]).rstrip("/")
        _show("\n".join([*lines, "", f"Each has its folder in {folder}/, beside history.parquet"]))


def _generate(quiet: bool = False, **options: Any) -> None:
    edges, truth = wd.generate(quiet=quiet, **options)
    if not quiet:
        _show(f"The edges are in {edges}, and the true shares in {truth}")


def _score(result: str, truth: str, json: bool = False, **levels: int) -> None:
    scores = wd.score(result, truth, **levels)
    counts = (
        "{k} communities against {true_k} true ones, over {nodes:,} nodes; left out are "
        "{only_in_result:,} with no true community and {only_in_truth:,} not in the result"
    )
    lines = [f"{scores[name]:.4f}  {meaning}" for name, meaning in _SCORES.items()]
    _show(dumps(scores, indent=2) if json else "\n".join([counts.format(**scores), *lines]))


def _report(result: str, **options: Any) -> None:
    names = "nodes", "node_id", "label", "describe"
    attributes = AttributeOptions.of(*(options.pop(name, None) for name in names))
    file, warnings = write_report(result, attributes, options)
    warn_all(warnings)
    _show(f"Wrote {file}")


def _export(result: str, out: str, quiet: bool = False, **options: Any) -> None:
    wd.load(result).export(out, quiet=quiet, **options)
    if not quiet:
        _show(f"Wrote {redacted(out)}")


def _assign(
    result: str,
    edges: list[str],
    out: str,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> None:
    contents = read_folder(result)
    request = Request.of(contents, edges, None, options, quiet)
    found = assign_to_folder(contents, request, out, overwrite)
    warn_all(found.warnings)
    if not quiet:
        _show(
            f"Placed {found.new - found.unassigned:,} of {found.new:,} new nodes, through "
            f"{found.known:,} known ones; {found.unassigned:,} unassigned\n"
            f"The memberships are in {redacted(out).rstrip('/')}/memberships/"
        )


def _explain(
    result: str, edges: Any, node: str, json: bool = False, quiet: bool = False, **options: Any
) -> None:
    contents = read_folder(result)
    found = explain(contents, node, Request.of(contents, edges, None, options, quiet))
    warn_all(found.warnings)
    if json:
        _show(dumps(found.rows.to_pylist(), indent=2, default=_id_as_json))
    else:
        _show(format_explanation(found, contents))


def _id_as_json(node: Any) -> str | int:
    return node.hex() if isinstance(node, bytes) else int(node)


def _expand(
    result: str,
    edges: list[str],
    seeds: str,
    out: str,
    top: Any = 100,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> None:
    file, as_csv = check_table_file(out, overwrite)
    contents = read_folder(result)
    found = expand(contents, seeds, top, Request.of(contents, edges, None, options, quiet))
    warn_all(found.warnings + write_table([found.rows], file, as_csv))
    if not quiet:
        _show(f"{found.summary}\nThe list is in {file}")


def _history(results: list[str], out: str, overwrite: bool = False, quiet: bool = False) -> None:
    file, as_csv = check_table_file(out, overwrite)
    table = history_table(list(map(read_folder, results)))
    warn_all(write_table([table], file, as_csv))
    if not quiet:
        _show(format_history(table))


COMMANDS: dict[str, Callable[..., None]] = {
    "detect": _detect,
    "generate": _generate,
    "score": _score,
    "report": _report,
    "assign": _assign,
    "explain": _explain,
    "expand": _expand,
    "history": _history,
    "export": _export,
}
