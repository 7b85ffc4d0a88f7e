"""One function for each command, which calls the library and returns the text to print."""

import os
import sys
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
from wdcmm_dask.results.folder import Contents, read_folder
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


def execute(command: str, quiet: bool = False, **options: Any) -> None:
    """Run a command, and print its outcome. `quiet` leaves out a summary, but not an answer."""
    outcome = globals()[f"run_{command}"](quiet=quiet, **options)
    if quiet and not options.get("json") and command != "explain":
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(str(outcome).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # A reader such as `head` has seen enough; the run itself went well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run_detect(json: bool = False, **options: Any) -> str | wd.Result:
    if {"time", "window", "step"} & set(options):
        return _detect_windows(json, options)
    result = wd.detect(**options)
    if json:
        return dumps(result.run, indent=2)
    if options.get("no_report") or options["quiet"]:
        return result
    return f"{result}\n\nThe report is {_folder(options['out'])}/report.html"


def _detect_windows(json: bool, options: dict[str, Any]) -> str:
    if not {"time", "window"} <= set(options):
        raise wd.InputError("Windows need both --time and --window, as in --time day --window 7d.")
    runs = {name: result.run for name, result in wd.detect_windows(**options).items()}
    if json:
        return dumps(runs, indent=2)
    lines = [f"{name}  {words.headline(run)}" for name, run in runs.items()]
    lines += ["", "In the last window:", *words.describe_steps(list(runs.values())[-1])]
    lines += ["", f"Each has its folder in {_folder(options['out'])}/, beside history.parquet"]
    return "\n".join(lines)


def run_generate(**options: Any) -> str:
    edges, truth = wd.generate(**options)
    return f"The edges are in {edges}, and the true shares in {truth}"


def run_score(result: str, truth: str, quiet: bool, json: bool = False, **levels: int) -> str:
    scores = wd.score(result, truth, **levels)
    counts = (
        "{k} communities against {true_k} true ones, over {nodes:,} nodes; left out are "
        "{only_in_result:,} with no true community and {only_in_truth:,} not in the result"
    )
    lines = [f"{scores[name]:.4f}  {meaning}" for name, meaning in _SCORES.items()]
    return dumps(scores, indent=2) if json else "\n".join([counts.format(**scores), *lines])


def run_report(result: str, quiet: bool, **options: Any) -> str:
    names = "nodes", "node_id", "label", "describe"
    attributes = AttributeOptions.of(*(options.pop(name, None) for name in names))
    file, warnings = write_report(result, attributes, options)
    warn_all(warnings)
    return f"Wrote {file}"


def run_export(result: str, out: str, **options: Any) -> str:
    wd.load(result).export(out, **options)
    return f"Wrote {redacted(out)}"


def run_assign(out: str, overwrite: bool = False, **options: Any) -> str:
    found = assign_to_folder(*_open(**options), out, overwrite)
    warn_all(found.warnings)
    return (
        f"Placed {found.new - found.unassigned:,} of {found.new:,} new nodes, through "
        f"{found.known:,} known ones; {found.unassigned:,} unassigned\n"
        f"The memberships are in {_folder(out)}/memberships/"
    )


def run_explain(node: str, json: bool = False, **options: Any) -> str:
    contents, request = _open(**options)
    found = explain(contents, node, request)
    warn_all(found.warnings)
    if json:
        return dumps(found.rows.to_pylist(), indent=2, default=_id_as_json)
    return format_explanation(found, contents)


def run_expand(
    seeds: str, out: str, top: Any = 100, overwrite: bool = False, **options: Any
) -> str:
    file, as_csv = check_table_file(out, overwrite)
    contents, request = _open(**options)
    found = expand(contents, seeds, top, request)
    warn_all(found.warnings + write_table([found.rows], file, as_csv))
    return f"{found.summary}\nThe list is in {file}"


def run_history(results: list[str], out: str, quiet: bool, overwrite: bool = False) -> str:
    file, as_csv = check_table_file(out, overwrite)
    table = history_table(list(map(read_folder, results)))
    warn_all(write_table([table], file, as_csv))
    return format_history(table)


def _open(result: str, edges: list[str], quiet: bool, **options: Any) -> tuple[Contents, Request]:
    contents = read_folder(result)
    return contents, Request.of(contents, edges, None, options, quiet)


def _folder(location: str) -> str:
    return redacted(location).rstrip("/")


def _id_as_json(node: Any) -> str | int:
    return node.hex() if isinstance(node, bytes) else int(node)
