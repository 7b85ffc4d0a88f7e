"""The public functions: each checks its options, runs the pipeline, and returns the result."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

from wdcmm_dask.checkpoints.stages import Stages
from wdcmm_dask.detection import Detection, inherited_reading, read_options, warning_category
from wdcmm_dask.edges.tables.catalog import names_table
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import Graph
from wdcmm_dask.methods import AUTO, DEFAULT
from wdcmm_dask.pipeline import open_graph, read, run
from wdcmm_dask.queries.history import history_table
from wdcmm_dask.result import Result, load
from wdcmm_dask.results.folder import RUN_FILE, SWEEP_FILE, read_folder
from wdcmm_dask.results.parts import to_frame
from wdcmm_dask.results.scoring import compare
from wdcmm_dask.results.tree import at_level
from wdcmm_dask.scoring.modularity import modularity_of
from wdcmm_dask.selection.estimators import estimate
from wdcmm_dask.spec.options import (
    CHOICES,
    MAX_K,
    NoMore,
    ReadOptions,
    check_choice,
    check_same_sides,
    given_options,
    whole_number,
)
from wdcmm_dask.spec.wording import errors_in_python_words
from wdcmm_dask.storage.place import Place

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

#: A warning points at the caller, past the function and its decorator.
_STACKLEVEL = 3


@errors_in_python_words()
def detect(
    edges: Any,
    *,
    k: int | str | Iterable[int] = AUTO,
    method: str = DEFAULT,
    margin: Literal["auto", "hard", "all"] | None = None,
    resolution: float | str | None = None,
    levels: bool | None = None,
    max_size: int | None = None,
    min_size: int | None = None,
    transform: Literal["auto", "none", "log", "rank", "sign"] = "auto",
    layer_weight: Mapping[str, float] | None = None,
    max_degree: int | None = None,
    structure: Literal["auto", "assortative", "disassortative"] = "auto",
    seeds: Any = None,
    within: str | os.PathLike[str] | Result | None = None,
    community: int | Iterable[int] | None = None,
    confidence: bool = False,
    seed: int = 0,
    nodes: Any = None,
    node_id: str | None = None,
    label: str | None = None,
    describe: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    no_report: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    previous: str | os.PathLike[str] | Result | None = None,
    warm_start: bool = False,
    quiet: bool = True,
    source: str | None = None,
    target: str | Sequence[str] | None = None,
    weight: str | None = None,
    layer: str | None = None,
    unweighted: bool = False,
    bipartite: bool | None = None,
    directed: bool = False,
    exact_ids: bool = False,
    filter: str | Sequence[str] | None = None,
    duplicates: Literal["sum", "mean", "max"] | None = None,
    self_loops: Literal["drop", "keep"] | None = None,
    invalid: Literal["error", "drop"] | None = None,
    separator: str | None = None,
    header: bool | Literal["auto", "yes", "no"] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    scheduler_file: str | None = None,
    min_workers: int | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: str | int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **options: Unpack[NoMore],
) -> Result:
    """Find the overlapping communities of a graph.

    Parameters
    ----------
    edges
        Anything that `read_graph` takes, or the `Graph` that it returned.
    k
        The number of communities. "auto" takes what fits best, from 1 to millions. "few" chooses
        among 2 to 64, so that `shares` is filled, and "many" among partitions alone. It may also
        be a number, or values as in `range(2, 17)` or "2:16", of which the largest modularity wins.
    method
        "refined", the default; "scd", the spectral method of Qing's paper "Overlapping community
        detection in weighted networks"; or a baseline of that paper: "spacl", "geonmf",
        "mixed-score" or "occam".
    margin
        Which nodes are candidates for being pure: "hard" (only the outermost in the embedding),
        "auto" (those within the noise of these) or "all". The default is "auto", and "all" for
        "scd".
    resolution
        The resolution at which to maximise the modularity. A number implies `k="many"`.
    levels
        Find communities within communities, in up to 8 levels. It implies `k="many"`.
    max_size, min_size
        The most and the fewest nodes that may have one `community`, at the finest level. Each
        implies `k="many"`.
    transform
        What is done to the weights' sizes. "auto" keeps them, unless they are very unequal and
        a tamer reading has clearly more evidence.
    layer_weight
        What each layer counts for, after its own `transform`: 0 leaves it out, and a negative
        number makes it hostile. The weights of the layers that are not named are learned.
    max_degree
        Nodes with more neighbours than this tie nobody together, and are unassigned.
    structure
        "assortative", "disassortative" or "auto": the sign of the modularity.
    seeds
        Nodes whose labels are known: a table with `node` and perhaps `label`, a list of nodes, or
        a dict from node to label. Each label gets one community, which no other label has.
    within, community
        A result or its folder, and the number of one of its communities, or several. Only the
        edges among their members are read; as that result read them, unless told otherwise.
    confidence
        Add the column `confidence`: the estimated chance that a node belongs to its `community`.
    seed
        The same input, options and seed give the same result.
    nodes, node_id
        A table of the nodes' attributes, in any form that edges may have; and its column of ids,
        if that is not `node`, `id` or the first. An AnnData or a NetworkX graph is its own table.
    label, describe
        The attribute that names a node for people, and those by which to describe each community.
    out, overwrite
        A folder to write the result to, and whether a result there may be replaced.
    no_report
        True leaves `report.html` out of that folder.
    checkpoint
        A folder that keeps the finished stages, from which a rerun continues.
    previous
        An earlier result, or its folder, whose community numbers are kept. "" is none.
    warm_start
        Begin from the communities of `previous`, and change only what the edges ask for. `k`,
        `levels`, `resolution`, the sizes, the sides, the layers and `max_degree` are those of
        `previous`, unless given.
    quiet
        False prints the progress on standard error. The logger `wdcmm_dask` gets it either way.
    source, target, weight, layer, unweighted, bipartite, directed, filter, duplicates, self_loops
        As for `read_graph`.
    invalid, exact_ids, separator, header, encoding, decimal
        As for `read_graph`.
    client, scheduler, scheduler_file, min_workers, workers, threads, memory_limit, scratch
        As for `read_graph`.

    Returns
    -------
    Result
        The communities, and each node's shares in them.

    Raises
    ------
    InputError
        The input or an option is at fault. Nothing has been written.

    Warns
    -----
    ResultWarning, ConvergenceWarning
        For each of the result's `warnings`.

    Examples
    --------
    >>> import wdcmm_dask as wd
    >>> edges, _ = wd.generate(nodes=600, k=3)
    >>> result = wd.detect(edges)
    >>> result.k, len(result.to_pandas())
    (3, 600)
    """
    result = Result(run(Detection(locals())))
    for message in result.warnings:
        warnings.warn(message, warning_category(message, result), stacklevel=_STACKLEVEL)
    return result


@errors_in_python_words()
def read_graph(
    edges: Any,
    *,
    source: str | None = None,
    target: str | Sequence[str] | None = None,
    weight: str | None = None,
    layer: str | None = None,
    unweighted: bool = False,
    bipartite: bool | None = None,
    directed: bool = False,
    exact_ids: bool = False,
    filter: str | Sequence[str] | None = None,
    duplicates: Literal["sum", "mean", "max"] | None = None,
    self_loops: Literal["drop", "keep"] | None = None,
    invalid: Literal["error", "drop"] | None = None,
    separator: str | None = None,
    header: bool | Literal["auto", "yes", "no"] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    scheduler_file: str | None = None,
    min_workers: int | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: str | int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **options: Unpack[NoMore],
) -> Graph:
    """Load an edge list onto the workers, for any number of calls to `detect` and `modularity`.

    Parameters
    ----------
    edges
        A file, folder, glob or fsspec URL, or a list of them: Parquet, a Delta table, text, or
        another graph tool's file. Or a Dask, pandas or Arrow table with a row for each edge, a
        SciPy, NumPy or pandas matrix, a NetworkX graph, or an AnnData with a neighbour graph.
    source, target, weight
        The columns. By default they are found by their names. With several targets, a row ties its
        source to each of them, and each is a kind of node and a layer.
    layer
        The column or partition that says which kind of edge a row is; or "input", which makes a
        layer of each of `edges`.
    unweighted
        Count every row as 1.
    bipartite, directed
        Sources and targets are two kinds of node; or one kind, with a role as each. Id columns
        that look like two kinds of node are refused, unless `bipartite` is True or False.
    exact_ids
        Take each text id as it is spelled: NULL is a name, 7.0 is not 7, and two Unicode spellings
        of one name are two nodes.
    filter
        Keep only the rows that pass all of these, as in "day>=2026-01-01".
    duplicates
        How the rows of one pair combine. The default is "sum".
    self_loops
        What becomes of rows that join a node to itself. The default is "drop".
    invalid
        What becomes of rows with a missing id, or a weight that is not finite. The default
        is "error".
    separator, header, encoding, decimal
        The form of a text file. By default the encoding is that of a byte-order mark, or else
        UTF-8; and the rest is detected.
    client
        The Dask client to run on; it is never closed or reconfigured. The default is the
        current client; else the scheduler that Dask is configured with; else threads in this
        process.
    scheduler, scheduler_file, min_workers
        In place of a client: a Dask scheduler's address, or the file that it wrote; and how
        many workers to wait for.
    workers, threads, memory_limit
        In place of a client: the worker processes to start, and the threads and memory of each.
    scratch
        The workers' folder for what does not fit in their memory.

    Returns
    -------
    Graph
        Close it, or use it in a `with` block, to free the workers' memory.

    Examples
    --------
    >>> import pandas as pd
    >>> import wdcmm_dask as wd
    >>> edges = pd.DataFrame({"payer": ["a", "b", "b"], "payee": ["b", "a", "c"]})
    >>> with wd.read_graph(edges, source="payer", target="payee") as graph:
    ...     graph
    <Graph: 3 nodes, 2 edges>
    """
    given = given_options(locals(), ReadOptions, ClusterOptions) | options
    return read(edges, client, given, Stages())


@errors_in_python_words()
def modularity(
    graph: Any,
    memberships: Any,
    *,
    structure: str = "auto",
    client: Client | None = None,
    **options: Any,
) -> float:
    """Return the overlapping weighted modularity Q_ovw of some communities on a graph.

    Parameters
    ----------
    graph
        A `Graph`, or anything that `read_graph` takes, with its `client` and `options`.
    memberships
        A `Result` or its folder; a file or a Dask, pandas or Arrow table with `node`, and with
        `shares`, `communities`, or `community` and perhaps `share`; a mapping from node to
        community; a list of node sets; or an array with a row for each node. Nodes left out
        belong nowhere. For a two-sided `Result`, the edges are read with its sides.
    structure
        "disassortative" flips the sign. "auto" is a `Result`'s own, and else "assortative".
    """
    check_choice("structure", structure)
    if isinstance(memberships := _load_if_result(memberships), Result):
        structure = memberships.structure if structure == "auto" else structure
        if sides := memberships._contents.sides:
            if not isinstance(graph, Graph) and not {"bipartite", "directed"} & set(options):
                options[sides] = True
            if memberships._contents.has_kinds and not isinstance(graph, Graph):
                options = inherited_reading(memberships._contents, options) | options
            check_same_sides("The result", sides, read_options(graph, options).sides)
        elif not isinstance(graph, Graph):
            options.setdefault("bipartite", False)
        memberships = memberships.memberships
    with open_graph(graph, client, options, Stages()) as opened, opened._in_use() as loaded:
        score = modularity_of(loaded, memberships)
    return -score if structure == "disassortative" else score


@errors_in_python_words()
def estimate_k(
    graph: Any,
    estimator: str = CHOICES["estimator"][0],
    *,
    most: int = 256,
    client: Client | None = None,
    **options: Any,
) -> int | None:
    """Estimate the number of communities as Le and Levina do; None where that is undefined.

    These estimators are made for unweighted, assortative graphs. `detect` chooses k without them.

    Parameters
    ----------
    graph
        A `Graph`, or anything that `read_graph` takes, with its `client` and `options`.
    estimator
        "bha", "bhm", "bhac" or "bhmc" for the Bethe Hessian, or "nb" for the non-backtracking
        operator, which holds the whole graph on one worker.
    most
        The search stops there, with a `ConvergenceWarning`.
    """
    check_choice("estimator", estimator)
    most = whole_number("most", most, 1, MAX_K)
    with open_graph(graph, client, options, Stages()) as opened, opened._in_use() as loaded:
        if loaded.options.sides:
            raise InputError(
                f"These estimators are not for a {loaded.options.sides} graph. Use detect()."
            )
        has_only_ones = loaded.matrix.unit == 1 and loaded.matrix.is_unweighted
        if loaded.input["columns"]["weight"] is not None and not has_only_ones:
            message = "This estimate changes with the unit of the weights; see unweighted=True."
            warnings.warn(message, stacklevel=_STACKLEVEL)
        return estimate(loaded.matrix, estimator, most)


@errors_in_python_words()
def score(
    result: Result | str | os.PathLike[str],
    truth: Any,
    *,
    level: int | None = None,
    truth_level: int | None = None,
) -> dict[str, Any]:
    """Compare a result with known memberships, over the nodes that both have.

    Parameters
    ----------
    result
        A `Result`, or its folder.
    truth
        Any memberships that `modularity` takes. They may be hard, overlapping or fractional.
    level, truth_level
        The level of the result, and the place in the truth's `path`, to compare; 0 is the
        coarsest. The default for each is the finest.

    Returns
    -------
    dict
        The errors `hamming`, `hamming_induced` and `relative`; the overlapping NMIs `onmi_lfk`
        and `onmi_max`; the best-match `f1`, and `weighted_f1`, in which communities count by size;
        `k` and `true_k`; and the `nodes` that were compared, with those
        `only_in_result` and `only_in_truth`.
    """
    contents = result._contents if isinstance(result, Result) else read_folder(result)
    truth = _load_if_result(truth)
    contents = contents if level is None else at_level(contents, level)
    return compare(contents, truth._table() if isinstance(truth, Result) else truth, truth_level)


@errors_in_python_words()
def history(
    results: Iterable[Result | str | os.PathLike[str]]
    | Mapping[str, Result | str | os.PathLike[str]],
) -> pd.DataFrame:
    """Follow the communities along a chain of runs, each made with `previous` set to the last.

    Parameters
    ----------
    results
        `Result`s or their folders, in any order. A run is named after its folder, or by its key in
        a mapping.

    Returns
    -------
    pandas.DataFrame
        A row for each `run` and `community`, with its `lineage`, `members` and `event`: "birth",
        "continue", "split" or "merge". The last two have the lineages that it came from as their
        `parents`. A lineage that is gone has one more row, with the event "end".

    Warns
    -----
    ResultWarning
        Where a run was not made from the one before it.

    Examples
    --------
    >>> import wdcmm_dask as wd
    >>> edges, _ = wd.generate(nodes=600, k=3)
    >>> monday = wd.detect(edges)
    >>> tuesday = wd.detect(edges[100:], previous=monday, warm_start=True)
    >>> wd.history({"Monday": monday, "Tuesday": tuesday})["event"].tolist()
    ['birth', 'birth', 'birth', 'continue', 'continue', 'continue']
    """
    if isinstance(results, str | os.PathLike | Result):
        results = [results]
    names = list(map(str, results)) if isinstance(results, Mapping) else None
    given = results.values() if isinstance(results, Mapping) else results
    runs = [each._contents if isinstance(each, Result) else read_folder(each) for each in given]
    return to_frame(history_table(runs, names))


def _load_if_result(given: Any) -> Any:
    if not isinstance(given, str | os.PathLike) or names_table(given):
        return given
    # A result that has lost its run.json is still one, and is refused as such.
    marks = RUN_FILE, SWEEP_FILE
    return load(given) if any((Place.at(given) / name).exists() for name in marks) else given
