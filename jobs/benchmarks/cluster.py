"""What each worker computes, holds and receives, with every worker on a test host of its own.

It needs root. All figures are read off the processes and their network devices. A small job runs
first, so that the libraries and kernels are loaded. What the processes then use while they are idle
is left out.
"""

import argparse
import json
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import wdcmm_dask as wd
from wdcmm_dask.footprint import Footprint, Size

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from hosts import Hosts, received

#: For each size: the nodes and their mean degree.
SIZES = {
    "tenth": (400_000, 20),
    "10 million": (1_000_000, 20),
    "40 million": (4_000_000, 20),
    "100 million": (20_000_000, 10),
    "160 million": (4_000_000, 80),
}
IDLE_SECONDS = 5
COLUMNS = (
    *("--k", "workers", "busiest: processor seconds", "GB above idle", "GB received"),
    *("all workers' seconds", "scheduler's and client's", "wall seconds", "peak GB", "estimate"),
)


def edges_of(scratch: Path, size: str, k: str) -> Path:
    folder, (nodes, degree) = scratch / f"{size} {k}".replace(" ", "-"), SIZES[size]
    if not folder.exists():
        # A community must have room for its members' edges.
        many = {"k": "many", "sizes": (200, 2000) if degree > 20 else (20, 200)}
        wd.generate(folder, nodes=nodes, degree=degree, **many if k == "many" else {"k": 8})
    return folder / "edges"


def seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def held(process: psutil.Process) -> int:
    """Pages that no file backs."""
    memory = process.memory_info()
    return memory.rss - memory.shared


def measured(hosts: Hosts, edges: Path, k: str, out: Path) -> list[float]:
    def readings() -> np.ndarray:
        return np.array([[seconds(each), held(each), received(each)] for each in hosts.workers])

    def clocks() -> np.ndarray:
        return np.array([seconds(each) for each in (hosts.scheduler, *hosts.workers)])

    before = clocks()
    time.sleep(IDLE_SECONDS)
    rates = (clocks() - before) / IDLE_SECONDS
    idle, central, began = readings(), seconds(hosts.scheduler), time.perf_counter()
    peaks, own = idle[:, 1], 0.0
    job = hosts.detect(edges, "--k", k, "--out", out, "--overwrite", "--quiet")
    while job.poll() is None:
        peaks = np.maximum(peaks, [held(each) for each in hosts.workers])
        with suppress(psutil.Error):
            own = seconds(job)
        time.sleep(0.05)
    if job.returncode:
        sys.exit((hosts.folder / "log").read_text()[-3000:])
    wall, (used, _, traffic) = time.perf_counter() - began, (readings() - idle).T
    used -= rates[1:] * wall
    busiest = used.max(), (peaks - idle[:, 1]).max() / 1e9, traffic.max() / 1e9
    central = seconds(hosts.scheduler) - central - rates[0] * wall + own
    return [*busiest, used.sum(), central, wall, peaks.max() / 1e9]


def estimate(out: Path, k: str, workers: int) -> str:
    """The least that a worker needs for the fit, and its peak if nothing goes to the disk."""
    run = json.loads((out / "run.json").read_text())
    nodes, nonzeros = run["nodes"], 2 * run["edges"]
    size = Size(nodes, nonzeros, len(run["parts"]), 5 * nonzeros + 32 * nodes)
    need = Footprint.partitioning(size) if k == "many" else Footprint.solving(size, int(k), True)
    return f"{need.least(1, workers) / 1e9:.2f} to {need.peak(1, workers) / 1e9:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="where the graphs are kept")
    parser.add_argument("--size", choices=SIZES, default="160 million")
    parser.add_argument("--k", nargs="+", choices=["8", "many"], default=["8", "many"])
    parser.add_argument("--workers", nargs="+", type=int, default=[1, 16])
    parser.add_argument("--memory-limit", default="0", help="of each worker")
    arguments = parser.parse_args()
    scratch = arguments.scratch.resolve()
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for k in arguments.k:
        small, large = (edges_of(scratch, size, k) for size in ("tenth", arguments.size))
        for count in arguments.workers:
            with Hosts(arguments.memory_limit) as hosts:
                for _ in range(count):
                    hosts.add_worker()
                measured(hosts, small, k, scratch / "out")
                figures = measured(hosts, large, k, scratch / "out")
            cells = [f"{each:.{2 if each < 10 else 1}f}" for each in figures]
            cells.append(estimate(scratch / "out", k, count))
            print(f"| {k} | {count} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
