"""Print the accuracy of `--k many`: its F1 beside Leiden's and Infomap's, and its modularity."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from peers import infomap_labels, leiden_labels, numbered

import wdcmm_dask as wd

PLANTED = {
    "easy": {},
    "hard": {"degree": 12, "stray": 0.4},
    "four": {"degree": 30, "mixed": 0.5, "most": 4},
    "signed": {"negative": 0.15 / 1.15},
    "disjoint": {"degree": 16, "stray": 0.3, "mixed": 0},
    "sizes 10 to 5,000": {"sizes": "10:5000"},
    "sizes 6 to 30": {"sizes": "6:30"},
}
LABELLED = (
    *("large/com-dblp", "truth/com-youtube-induced"),
    *("truth/ppi-collins", "truth/ppi-krogan-core"),
)
UNLABELLED = ("com-dblp", "cnr-2000", "soc-sign-Slashdot090221", "soc-sign-bitcoinotc")
PEERS = {"Leiden": leiden_labels, "Infomap": infomap_labels}


def pairs(memberships: pd.DataFrame) -> pd.DataFrame:
    """A row for each node and community."""
    if "communities" not in memberships:
        return memberships[["node", "community"]]
    listed = memberships[["node", "communities"]].explode("communities").dropna()
    return listed.rename(columns={"communities": "community"})


def f1(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    """As `wdcmm score` defines it, but computed apart, and for the peers too."""
    found, truth = pairs(found), pairs(truth)
    nodes = pd.Index(np.intersect1d(found["node"], truth["node"]))

    def cover(frame: pd.DataFrame, least: int) -> sp.csr_array:
        frame = frame[frame["node"].isin(nodes)]
        cells = pd.factorize(frame["community"])[0], nodes.get_indexer(frame["node"])
        members = sp.csr_array((np.ones(len(frame)), cells), (cells[0].max() + 1, len(nodes)))
        return members[members.sum(axis=1) >= least]

    one, other = cover(found, 3), cover(truth, 1)
    scores = (one @ other.T).tocoo()
    scores.data *= 2 / (one.sum(axis=1)[scores.row] + other.sum(axis=1)[scores.col])
    return (scores.max(axis=0).mean() + scores.max(axis=1).mean()) / 2


def labelled(seed: int, graphs: Path) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    for name, recipe in PLANTED.items():
        yield name, *wd.generate(k="many", nodes=100_000, seed=seed, **recipe)
    for name in LABELLED:
        files = (graphs / f"{name}{kind}.parquet" for kind in ("", ".truth"))
        yield Path(name).name, *map(pd.read_parquet, files)


def accuracy(seed: int, graphs: Path, peers: bool) -> Iterator[tuple[str, str, float]]:
    for name, edges, truth in labelled(seed, graphs):
        yield name, "--k many", f1(wd.detect(edges, k="many", seed=seed).to_pandas(), truth)
        ids, *positive = numbered(edges[edges["weight"] > 0])
        for peer, find in PEERS.items() if peers else ():
            found = pd.DataFrame({"node": ids, "community": find(len(ids), *positive)})
            yield name, peer, f1(found, truth)


def modularity(seed: int, graphs: Path, _: bool) -> Iterator[tuple[str, str, float]]:
    for name in UNLABELLED:
        with wd.read_graph(graphs / "large" / f"{name}.parquet", invalid="drop") as graph:
            result = wd.detect(graph, k="many", resolution=1, seed=seed)
            labels = result.to_pandas()[["node", "community"]]
            yield name, "modularity of `community`", wd.modularity(graph, labels)
            yield name, "Q_ovw", result.modularity


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    for measure in (accuracy, modularity):
        rows = [
            row
            for seed in arguments.seeds
            for row in measure(seed, arguments.graphs, not arguments.no_peers)
        ]
        table = pd.DataFrame(rows).pivot_table(2, 0, 1, ["mean", "min"], sort=False)
        columns = table["mean"].columns
        print(f"\n| graph | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
        for name, row in table.iterrows():
            cells = (f"{row['mean', each]:.3f} ({row['min', each]:.3f})" for each in columns)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
