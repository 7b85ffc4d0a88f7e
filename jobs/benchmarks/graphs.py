"""Write the benchmark graph, or a variant of it, as DIR/edges/ and DIR/truth.parquet."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.model.planted import Planted

ROWS_PER_FILE = 2_500_000


def write_graph(
    folder: Path, nodes: int = 1_000_000, seed: int = 0, text: bool = False, hub: bool = False
) -> None:
    recipe = Planted(nodes, k=8, degree=40)
    shares, theta = recipe.parameters(seed)
    ids = pa.array(np.random.default_rng(seed).choice(2**60, nodes, replace=False))
    ids = ids.cast(pa.string()) if text else ids
    (folder / "edges").mkdir(parents=True)

    def write(name: str, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> None:
        table = pa.table({"src": ids.take(source), "dst": ids.take(target), "weight": weight})
        pq.write_table(table, folder / "edges" / f"{name}.parquet")

    files = max(8, recipe.edges // ROWS_PER_FILE)
    for part in range(files):
        write(f"part-{part:04}", *recipe.draw(shares, theta, recipe.edges // files, seed, part))
    if hub:
        write("hub", np.zeros(nodes - 1, int), np.arange(1, nodes), np.ones(nodes - 1))
    lists = pa.FixedSizeListArray.from_arrays(shares.ravel(), recipe.k)
    pq.write_table(pa.table({"node": ids, "shares": lists}), folder / "truth.parquet")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--nodes", type=int, default=1_000_000, help="there are 20 edges to a node")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--text", action="store_true", help="store the ids as text")
    parser.add_argument("--hub", action="store_true", help="join one node to every other")
    write_graph(**vars(parser.parse_args()))
