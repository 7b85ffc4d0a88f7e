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


def packed(files: list[Path]) -> np.ndarray:
    """An edge in 8 bytes, so that a billion can be shuffled: 27 + 28 bits of ends, 8 of weight."""
    sizes = [pq.read_metadata(file).num_rows for file in files]
    rows = np.empty(sum(sizes), np.int64)
    for file, own in zip(files, np.split(rows, np.cumsum(sizes)), strict=False):
        source, target, weight = (each.to_numpy().astype(int) for each in pq.read_table(file))
        own[:] = source << 36 | target << 8 | weight
    return rows


def write_graph(
    folder: Path,
    nodes: int = 1_000_000,
    seed: int = 0,
    text: bool = False,
    hub: bool = False,
    csv: bool = False,
    many: bool = False,
    degree: float | None = None,
    sizes: tuple[int, int] | None = None,
) -> None:
    rng = np.random.default_rng(seed)
    ids = pa.array(rng.choice(2**60, nodes, replace=False))
    ids = ids.cast(pa.string()) if text else ids
    (folder / "edges").mkdir(parents=True)
    with tempfile.TemporaryDirectory(dir=folder) as drawn:
        recipe = {"k": "many"} if many else {"k": 8, "degree": 40}
        recipe |= {"degree": degree} if degree else {}
        recipe |= {"sizes": sizes} if sizes else {}
        edges, truth = wd.generate(drawn, nodes=nodes, seed=seed, **recipe)
        table = pq.read_table(truth)
        table = table.set_column(0, "node", ids.take(table["node"]))
        pq.write_table(table, folder / "truth.parquet")
        rows = packed(sorted(Path(edges).iterdir()))

    def write(name: str, one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> None:
        table = pa.table({"src": ids.take(one), "dst": ids.take(other), "weight": 1.0 * weights})
        if csv:
            pyarrow.csv.write_csv(table, folder / "edges" / f"{name}.csv")
        else:
            pq.write_table(table, folder / "edges" / f"{name}.parquet")

    rng.shuffle(rows)
    files = 1 if csv else max(8, round(len(rows) / ROWS_PER_FILE))
    for part, own in enumerate(np.array_split(rows, files)):
        ends, flipped = (own >> 36, own >> 8 & 2**28 - 1), rng.random(len(own)) < 0.5
        write(f"part-{part:04}", np.where(flipped, *ends), np.where(~flipped, *ends), own & 255)
    if hub:
        write("hub", np.zeros(nodes - 1, int), np.arange(1, nodes), np.ones(nodes - 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--many", action="store_true", help="plant a community for each 60 nodes")
    parser.add_argument("--degree", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--text", action="store_true", help="store the ids as text")
    parser.add_argument("--hub", action="store_true", help="join one node to every other")
    parser.add_argument("--csv", action="store_true", help="write one CSV file")
    write_graph(**vars(parser.parse_args()))
