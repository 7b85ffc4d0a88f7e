"""Time whole processes, Parquet in to memberships out, with their accuracy and peak memory."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
from graphs import write_graph
from many import f1
from scipy.optimize import linear_sum_assignment

import wdcmm_dask as wd
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.methods import FOR_FEW

PLANTED = {
    "benchmark": {},
    "tenth": {"nodes": 100_000},
    "text ids": {"text": True},
    "one hub": {"hub": True},
    "as CSV": {"csv": True},
    "100 million": {"nodes": 2_500_000, "degree": 80},
    "billion": {"nodes": 25_000_000, "degree": 80.01},
}
MANY = {
    "many-benchmark": {"many": True},
    "many tenth": {"many": True, "nodes": 100_000},
    "many 100 million": {"many": True, "nodes": 2_500_000, "degree": 80},
    "many billion": {"many": True, "nodes": 25_000_000, "degree": 84, "sizes": (200, 2000)},
}
PEERS = ("script", "louvain", "leiden", "infomap")
CLUSTER = ("--workers", "--threads", "--memory-limit")

# For each suite: (graph, a peer or the options of wdcmm, k).
SUITES = {
    "peers": [
        (graph, tool, k)
        for graph, k in (("benchmark", "8"), ("large/cnr-2000", "16"), ("large/com-dblp", "16"))
        for tool in ("", "script")
    ],
    "many": [
        *(
            ("many-benchmark", tool, "many")
            for tool in ("", "--resolution 1", "louvain", "leiden", "infomap")
        ),
    ],
    "options": [
        ("benchmark", "", "8"),
        ("benchmark", "", "2:16"),
        ("benchmark", "", "auto"),
        ("benchmark", "--workers 2", "8"),
        ("benchmark", "--workers 2 --memory-limit 600MB", "8"),
        ("paper/karate", "", "auto"),
    ],
    "methods": [("benchmark", f"--method {method}", "8") for method in FOR_FEW],
    "scale": [
        *((graph, "", "8") for graph in ("tenth", "text ids", "one hub", "as CSV")),
        ("many tenth", "", "many"),
    ],
    "threads": [
        (graph, tool, k)
        for graph, k in (("benchmark", "8"), ("many-benchmark", "many"))
        for tool in ("--threads 1", "--threads 2")
    ],
    "limited": [
        *(
            (graph, tool, k)
            for graph, k in (("100 million", "8"), ("many 100 million", "many"))
            for tool in ("", "--memory-limit 2GB")
        ),
        ("text ids", "--memory-limit 1.2GB", "8"),
    ],
    "billion": [("billion", "", "8")],
    "many-billion": [("many billion", "", "many")],
}


@dataclass
class Measured:
    seconds: float
    #: Peak resident bytes over all processes, and of the first process alone.
    memory: int
    client_memory: int
    printed: str


def measure(command: list[object]) -> Measured:
    peak = client_peak = 0
    with tempfile.TemporaryFile("w+") as printed:
        began = time.perf_counter()
        process = psutil.Popen([sys.executable, *map(str, command)], stdout=printed)
        family, ticks = [process], 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = family if ticks % 10 else [process, *process.children(recursive=True)]
                sizes = [member.memory_info().rss for member in family]
                peak, client_peak = max(peak, sum(sizes)), max(client_peak, sizes[0])
            ticks += 1
            time.sleep(0.03 if ticks < 3000 else 0.2)
        seconds = time.perf_counter() - began
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, str(command))
        printed.seek(0)
        return Measured(seconds, peak, client_peak, printed.read())


def apart(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """In a process of its own, so that its memory is free again. Dask does not survive a fork."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *args, **kwargs).result()


def shares_by_node(path: Path) -> np.ndarray:
    table = pq.read_table(path).sort_by("node")
    if "shares" in table.column_names and not table["shares"].null_count:
        return table["shares"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
    labels = table["community"].to_numpy()
    return labels[:, None] == np.argsort(-np.bincount(labels))[:16]


def error(memberships: Path, truth: Path) -> float:
    """The mean L1 distance from the truth, in which an unpaired community counts in full."""
    found, true = shares_by_node(memberships).T.copy(), shares_by_node(truth).T.copy()
    common = np.array([np.minimum(found, column).sum(axis=1, dtype=float) for column in true])
    return 2 - 2 * common[linear_sum_assignment(common, maximize=True)].sum() / true.shape[1]


def estimate(run: dict, edges: Path, options: str) -> str:
    """The least and the most that the job's own arithmetic expects, over all of its parts."""
    parts, words = [], options.split()
    given = dict(zip(words[::2], words[1::2], strict=True))
    cluster = {name[2:].replace("-", "_"): given[name] for name in set(given) & set(CLUSTER)}
    noting = patch.object(Footprint, "check", lambda self, _: parts.append(self))
    with noting, wd.read_graph(edges, **cluster) as graph:
        matrix = graph._open().matrix
        size, capacities = matrix.size, matrix.runner.workers.capacities
    if run["method"] != "multilevel":
        parts.append(Footprint.solving(size, len(run["eigenvalues"]), run["method"] == "refined"))
    if run["method"] == "multilevel" or run.get("start") == "partition":
        parts.append(Footprint.partitioning(size))
    workers, (threads, _) = len(capacities), capacities[0]
    least = max(part.least(threads, workers * threads) for part in parts)
    most = max(part.peak(threads, workers * threads) for part in parts)
    return f"{workers * least / 1e9:.2f} to {workers * most / 1e9:.2f}"


def rows(suite: str, scratch: Path, graphs: Path, repeats: int) -> Iterator[str]:
    # The cases take turns, so that a slow spell of the machine falls on all of them.
    times: dict[tuple[str, str, str], list[float]] = {case: [] for case in SUITES[suite]}
    in_stages: dict[tuple[str, str, str], list[float]] = {case: [] for case in times}
    for repeat in range(1, repeats + 1):
        for (graph, tool, k), seconds in times.items():
            is_slow = "illion" in graph or tool in PEERS[1:]
            if is_slow and repeat < repeats:
                continue  # These take minutes, and run once.
            planted = scratch / graph.replace(" ", "-")
            recipe = (PLANTED | MANY).get(graph)
            if recipe is not None and not planted.exists():
                apart(write_graph, planted, **recipe)
            edges = planted / "edges" if planted.exists() else graphs / f"{graph}.parquet"
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                out = Path(folder, "memberships")
                ours = ["-m", "wdcmm_dask", "detect", edges, "--k", k, "--out", folder, "--json"]
                peer = [Path(__file__).with_name("peers.py"), tool, edges, k, out]
                done = measure(peer if tool in PEERS else [*ours, "--quiet", *tool.split()])
                seconds.append(done.seconds)
                if tool not in PEERS:
                    in_stages[graph, tool, k].append(
                        sum(json.loads(done.printed)["seconds"].values())
                    )
                if repeat < repeats:
                    continue
                truth = planted / "truth.parquet"
                wrong = f"{error(out, truth):.3f}" if graph in PLANTED else ""
                if graph in MANY:
                    wrong = f"F1 {f1(pd.read_parquet(out), pd.read_parquet(truth)):.3f}"
            run = {"modularity": float(done.printed)} if tool in PEERS else json.loads(done.printed)
            processes = "--workers" in tool
            cells = [
                graph,
                tool if tool in PEERS else f"wdcmm --k {k} {tool}".strip(),
                f"{np.median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})",
                "" if tool in PEERS else f"{np.median(in_stages[graph, tool, k]):.1f}",
                f"{done.memory / 1e9:.2f}",
                "" if tool in PEERS or "billion" in graph else apart(estimate, run, edges, tool),
                f"{done.client_memory / 1e9:.2f}" if processes else "",
                wrong,
                f"{run['modularity']:.3f}",
                ", ".join(f"{name} {time:.2f}" for name, time in run.get("seconds", {}).items()),
            ]
            yield f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("scratch", type=Path, help="where the planted graphs are made and kept")
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    names = (
        "graph, tool, seconds, in stages, GB, estimated GB, client GB, error, modularity, stages"
    )
    print(f"| {names.replace(',', ' |')} |\n" + "|---" * len(names.split(",")) + "|")
    for row in rows(**vars(arguments)):
        print(row, flush=True)


if __name__ == "__main__":
    main()
