"""Compile the kernels into the installed package, or into DIR: python deploy/precompile.py [DIR]

It makes each kind of run once. The code serves machines with the same NUMBA_CPU_NAME and
NUMBA_CPU_FEATURES; where those are not set, only machines with this CPU.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch


def run_each_kind(work: Path) -> None:
    import dask.dataframe as dd
    import numpy as np
    import pandas as pd

    import wdcmm_dask as wd
    from wdcmm_dask.graph import halo
    from wdcmm_dask.partition import parallel_moves

    # Only a graph with many nodes and edges takes the paths that are spread over the workers.
    large, _ = wd.generate(work / "large", nodes=320_000, k="many", degree=36)
    with wd.read_graph(large) as graph:
        for k in (8, "many"):
            first = wd.detect(graph, k=k, confidence=True, out=work / f"result-{k}")
            wd.detect(graph, k=k, previous=first, warm_start=True, seed=1)
            first.assign(pd.DataFrame({"source": [-1], "target": [0], "weight": [1]}))
            first.explain(0, large)
            first.expand([0, 1], large)
            wd.detect(graph, k=k, seeds={0: "a", 1: "a", 2: "b"})
        wd.detect(graph, levels=True, max_size=50, min_size=5).level(0).to_pandas()
    # With these bounds, three workers move data as a large cluster does.
    with patch.object(parallel_moves, "FEW_NODES", 0), patch.object(halo, "WORTH_A_TASK", 0):
        wd.detect(large, k="many", workers=3, threads=1)
    wd.detect(np.ones((20, 20)), k="many", max_size=5)

    edges, _ = wd.generate(nodes=2000, k=4, degree=30)
    with wd.read_graph(dd.from_pandas(edges, 2)) as graph:
        for k in (24, 40, 56, "2:8"):
            wd.detect(graph, k=k).assign(
                pd.DataFrame({"source": [-1], "target": [0], "weight": [1]})
            )
        for method in ("scd", "spacl", "geonmf", "mixed-score", "occam"):
            wd.detect(graph, k=4, method=method)
    wd.detect(wd.generate(nodes=4000, levels=3, sizes="30:100")[0], levels=True)
    dense = np.random.default_rng(0).lognormal(0, 2, (60, 60))
    wd.detect(dense + dense.T, k=2)
    for dtype in (np.float32, np.float64):
        wd.detect(edges.assign(weight=(edges["weight"] / 3).astype(dtype)), k=4, directed=True)
    for ids in ("{}", "node {}"):
        ends = {end: edges[end].map(ids.format) for end in ("source", "target")}
        edges[:2000].assign(**ends).to_csv(work / "edges.csv", index=False)
        for method in ("refined", "scd"):
            wd.detect(work / "edges.csv", k=2, method=method)


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        os.environ["NUMBA_CACHE_DIR"] = f"{work}/cache"
        from wdcmm_dask.kernels.cache import PRECOMPILED

        run_each_kind(Path(work))
        folder = Path(sys.argv[1]) if len(sys.argv) > 1 else PRECOMPILED
        folder.mkdir(parents=True, exist_ok=True)
        for file in Path(work).rglob("*.nbc"):
            shutil.copy(file, folder)


if __name__ == "__main__":
    main()
