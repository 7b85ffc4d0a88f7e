"""Print the weighted F1 of `--levels`, and of `--k many` on outside benchmarks, beside peers'."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from many import pairs
from peers import infomap_labels, leiden_labels, numbered

import wdcmm_dask as wd


def weighted_f1(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    """As `wdcmm score` defines it, but computed apart, and for the peers too."""
    found, truth = pairs(found), pairs(truth)
    nodes = pd.Index(np.intersect1d(found["node"], truth["node"]))

    def cover(frame: pd.DataFrame) -> sp.csr_array:
        frame = frame[frame["node"].isin(nodes)]
        cells = pd.factorize(frame["community"])[0], nodes.get_indexer(frame["node"])
        return sp.csr_array((np.ones(len(frame)), cells), (cells[0].max() + 1, len(nodes)))

    one, other = cover(found), cover(truth)
    sizes, scores = (one.sum(axis=1), other.sum(axis=1)), (one @ other.T).tocoo()
    scores.data *= 2 / (sizes[0][scores.row] + sizes[1][scores.col])
    best = (scores.max(axis=axis).toarray().ravel() for axis in (1, 0))
    return np.mean([np.average(own, weights=size) for own, size in zip(best, sizes, strict=True)])


def at_best(levels: Sequence[pd.DataFrame], truths: Sequence[pd.DataFrame]) -> float:
    """Each known level is scored by the best of those that were found."""
    return np.mean([max(weighted_f1(level, truth) for level in levels) for truth in truths])


def infomap_levels(nodes: int, one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> list:
    from infomap import Infomap

    finder = Infomap(silent=True)
    finder.add_links(zip(one.tolist(), other.tolist(), weights.tolist(), strict=True))
    modules = finder.run().multilevel_modules()
    return list(np.array([modules[node] for node in range(nodes)]).T)


def scores(file: Path, seeds: Sequence[int]) -> dict[str, float]:
    truths = [pd.read_parquet(each) for each in file.parent.glob(f"{file.stem}.truth*")]
    ids, *edges = numbered(pd.read_parquet(file).iloc[:, :3])

    def peer(*levels: np.ndarray) -> float:
        return at_best([pd.DataFrame({"node": ids, "community": each}) for each in levels], truths)

    many = [wd.detect(file, k="many", seed=seed).to_pandas() for seed in seeds]
    row = {"--k many": np.mean([at_best([each], truths) for each in many])}
    if file.parent.name == "levels":
        results = [wd.detect(file, levels=True, seed=seed) for seed in seeds]
        found = [[r.level(i).to_pandas() for i in range(len(r.run["levels"]))] for r in results]
        row["--levels"] = np.mean([at_best(levels, truths) for levels in found])
        chosen = (levels[r.run["best_level"]] for levels, r in zip(found, results, strict=True))
        row["its best_level"] = np.mean([at_best([level], truths) for level in chosen])
        row["Infomap's levels"] = peer(*infomap_levels(len(ids), *edges))
    else:
        row["Infomap"] = peer(infomap_labels(len(ids), *edges))
    return row | {"Leiden": peer(leiden_labels(len(ids), *edges))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    for folder in ("levels", "benchmarks"):
        files = (f for f in (arguments.graphs / folder).iterdir() if ".truth" not in f.name)
        table = pd.DataFrame({file.stem: scores(file, arguments.seeds) for file in sorted(files)}).T
        table.loc["mean"] = table[~table.index.str.startswith("lfr-nested")].mean()
        print(f"\n| graph | {' | '.join(table.columns)} |\n{'|---' * (table.shape[1] + 1)}|")
        for name, row in table.iterrows():
            print(f"| {name} | {' | '.join(f'{score:.3f}' for score in row)} |", flush=True)


if __name__ == "__main__":
    main()
