"""What lost workers cost, on three test hosts. It needs root.

A lost worker is killed and its scratch folder removed, and a new one starts on a new host. Every
run must end in the calm run's memberships.
"""

import argparse
import json
import math
import shutil
import sys
import time
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import pyarrow.parquet as pq
from cluster import SIZES, Hosts, edges_of

import wdcmm_dask as wd

WORKERS = 3
#: When workers are lost, in parts of a calm run's time; and how many at once.
EVENTS = {
    "one at four fifths": (lambda: [0.8], 1),
    "one after every third": (lambda: count(1 / 3, 1 / 3), 1),
    "all at halfway": (lambda: [0.5], WORKERS),
}
JOBS = {"refined": "8", "many": "many", "warm": "many"}


def timed(hosts: Hosts, job: list[object], moments: Iterable[float] = (), lost: int = 0) -> float:
    began, client = time.perf_counter(), hosts.detect(*job, "--overwrite", "--quiet")
    moments = iter(moments)
    moment = next(moments, None)
    while client.poll() is None:
        if moment is not None and time.perf_counter() - began >= moment:
            for worker in hosts.workers[:lost]:
                hosts.remove_worker(worker)
                hosts.add_worker(is_forked=True)
            moment = next(moments, None)
        time.sleep(0.02)
    if client.returncode:
        return math.inf
    return time.perf_counter() - began


def job_on(scratch: Path, size: str, kind: str) -> list[object]:
    edges = edges_of(scratch, size, JOBS[kind])
    job = [edges, "--k", JOBS[kind], "--out", scratch / "out"]
    if kind != "warm":
        return job
    # Last night's graph lacks one of the files.
    if not (before := edges.with_name("before")).exists():
        wd.detect(sorted(edges.iterdir())[1:], k=JOBS[kind], out=before)
    return [*job, "--previous", before, "--warm-start"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="where the graphs are kept")
    parser.add_argument("--size", choices=SIZES, default="10 million")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--memory-limit", default="0", help="of each worker")
    arguments = parser.parse_args()
    scratch, out = arguments.scratch.resolve(), arguments.scratch.resolve() / "out"
    print(f"| job | calm, seconds | {' | '.join(EVENTS)} |\n{'|---' * (2 + len(EVENTS))}|")
    for kind in arguments.jobs:
        small, job = (job_on(scratch, size, kind) for size in ("tenth", arguments.size))
        with Hosts(arguments.memory_limit) as hosts:
            for _ in range(WORKERS):
                hosts.add_worker(is_forked=True)
            timed(hosts, small)
            calm, cells = timed(hosts, job), []
            expected = pq.read_table(out / "memberships")
            for moments, lost in EVENTS.values():
                timed(hosts, small)
                seconds = timed(hosts, job, (calm * part for part in moments()), lost)
                if seconds == math.inf:
                    cells.append("given up")
                    continue
                if not pq.read_table(out / "memberships").equals(expected):
                    sys.exit(f"{kind}: the memberships differ from the calm run's.")
                losses = json.loads((out / "run.json").read_text())["losses"]
                cells.append(f"{seconds / calm:.2f} ({sum(e['workers'] for e in losses)} lost)")
        print(f"| {kind} | {calm:.1f} | {' | '.join(cells)} |", flush=True)
    shutil.rmtree(out)


if __name__ == "__main__":
    main()
