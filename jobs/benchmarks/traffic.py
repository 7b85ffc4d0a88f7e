"""Each stage's time beside its floor: python jobs/benchmarks/traffic.py EDGES [OPTIONS OF detect]

A stage's floor is the time in which this machine streams the bytes that the stage must read.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from timeit import repeat

import numpy as np
import pyarrow.parquet as pq
from dask.system import CPU_COUNT

REPEATS = 5
#: The bytes of a stored nonzero, of a label, and of a row of 16 numbers.
ENTRY, LABEL, ROW = 5, 4, 64


def bandwidth() -> float:
    """Return the bytes a second, with every core reading its own array from end to end."""
    arrays = [np.ones(2**26, np.int64) for _ in range(CPU_COUNT)]
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        seconds = min(repeat(lambda: list(pool.map(np.max, arrays)), number=1, repeat=REPEATS))
    return sum(array.nbytes for array in arrays) / seconds


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*.parquet"))


def least_bytes(run: dict, edges: Path, out: Path) -> dict[str, int]:
    """Return the bytes that each stage must read. A pass reads both directions of every edge."""
    nonzeros = 2 * run["edges"]
    wide, narrow = (ENTRY + ROW) * nonzeros, (ENTRY + LABEL) * nonzeros
    return {
        # The files; the decoded rows; and each entry, once to be dealt out and once to be sorted.
        "load": size_of(edges) + pq.read_table(edges).nbytes + 2 * narrow,
        "solve": run["passes"] * wide,
        # One round of moves, and one pass to score each candidate.
        "partition": (1 + len(run["scales"])) * narrow if "scales" in run else 0,
        # Two steps of EM, and a pass for the modularity.
        "refine": 3 * (wide if run["block_matrix"] else narrow),
        "tables": narrow,
        "write": pq.read_table(out / "memberships").nbytes + size_of(out),
    }


def main(edges: str, *options: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "wdcmm_dask", "detect", edges, *options, "--out", out]
        command += ["--overwrite", "--json", "--quiet"]
        runs = [json.loads(subprocess.check_output(command)) for _ in range(REPEATS)]
        least = least_bytes(runs[0], Path(edges), Path(out))
    rate = bandwidth()
    decoding = min(repeat(lambda: pq.read_table(edges), number=1, repeat=REPEATS))
    print(f"Memory streams {rate / 1e9:.0f} GB/s. Arrow decodes the files in {decoding:.2f} s.\n")
    print("| stage | seconds | GB to read | floor |\n|---|---|---|---|")
    for stage in runs[0]["seconds"]:
        seconds, size = np.median([run["seconds"][stage] for run in runs]), least.get(stage, 0)
        print(f"| {stage} | {seconds:.2f} | {size / 1e9:.2f} | {size / rate:.3f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
