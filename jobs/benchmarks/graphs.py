"""Write the benchmark graph, or a variant of it, as DIR/edges/ and DIR/truth.parquet.

The generator numbers its nodes and sorts its rows. Real edge lists are not so kind, so here the
ids are random and the rows are shuffled.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import wdcmm_dask as wd

ROWS_PER_FILE = 2_500_000


def write_graph(
    folder: Path,
    nodes: int = 1_000_000,
    seed: int = 0,
    text: bool = False,
    hub: bool = False,
    csv: bool = False,
    many: bool = False,
) -> None:
    rng = np.random.default_rng(seed)
    ids = pa.array(rng.choice(2**60, nodes, replace=False))
    ids = ids.cast(pa.string()) if text else ids
    (folder / "edges").mkdir(parents=True)
    with tempfile.TemporaryDirectory(dir=folder) as drawn:
        recipe = {"k": "many"} if many else {"k": 8, "degree": 40}
        edges, truth = wd.generate(drawn, nodes=nodes, seed=seed, **recipe)
        table = pq.read_table(truth)
        table = table.set_column(0, "node", ids.take(table["node"]))
        pq.write_table(table, folder / "truth.parquet")
        source, target, weight = (
            pq.read_table(edges, columns=[name])[0].to_numpy().astype(np.int32)
            for name in ("source", "target", "weight")
        )

    def write(name: str, one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> None:
        table = pa.table({"src": ids.take(one), "dst": ids.take(other), "weight": 1.0 * weights})
        if csv:
            pyarrow.csv.write_csv(table, folder / "edges" / f"{name}.csv")
        else:
            pq.write_table(table, folder / "edges" / f"{name}.parquet")

    files = 1 if csv else max(8, round(len(source) / ROWS_PER_FILE))
    for part, rows in enumerate(np.array_split(rng.permutation(len(source)), files)):
        ends = source[rows], target[rows]
        flipped = rng.random(len(rows)) < 0.5
        write(f"part-{part:04}", np.where(flipped, *ends), np.where(~flipped, *ends), weight[rows])
    if hub:
        write("hub", np.zeros(nodes - 1, int), np.arange(1, nodes), np.ones(nodes - 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--many", action="store_true", help="plant a community for each 60 nodes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--text", action="store_true", help="store the ids as text")
    parser.add_argument("--hub", action="store_true", help="join one node to every other")
    parser.add_argument("--csv", action="store_true", help="write one CSV file")
    write_graph(**vars(parser.parse_args()))
