"""Print the accuracy of `--bipartite` and `--directed`, and their time beside one side's."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from speed import measure

import wdcmm_dask as wd

SHOP = {"bipartite": True, "nodes": 40_000, "targets": 4000, "degree": 15, "mixed": 0}
CYCLE = np.array([[1, 2, 0], [0, 1, 2], [2, 0, 1]]) / 200
PLANTED = {
    "10 groups of customers and products": SHOP | {"k": 10, "between": 0.03},
    "400 niches": SHOP | {"k": "many", "sizes": "100:100"},
    "3 groups in a cycle": {
        **{"directed": True, "block_matrix": CYCLE},
        "shares": np.repeat(np.eye(3), 1000, axis=0),
    },
}
#: Graphs with 500,000 rows of memberships and 5 million edges.
TIMED = {
    "": {"nodes": 500_000, "degree": 20},
    "--bipartite": {"bipartite": True, "nodes": 450_000, "targets": 50_000, "degree": 100 / 9},
    "--directed": {"directed": True, "nodes": 250_000, "degree": 20},
}


def accuracy(graphs: Path, seed: int) -> Iterator[tuple[str, float]]:
    for name, recipe in PLANTED.items():
        edges, truth = wd.generate(seed=seed, **recipe)
        sides = {"bipartite" if "bipartite" in recipe else "directed": True}
        is_many = recipe.get("k") == "many"
        found = wd.detect(edges, k="many" if is_many else "auto", seed=seed, **sides).to_pandas()
        true = truth["communities"].str[0] if is_many else truth["shares"].map(np.argmax)
        for side, own in found.merge(truth[["node", "side"]].assign(true=true)).groupby("side"):
            yield f"ARI of the {side}s, {name}", adjusted_rand_score(own["true"], own["community"])

    found = wd.detect(graphs / "truth/cora-words.parquet", bipartite=True, k=7, seed=seed)
    papers = found.to_pandas().merge(
        pd.read_parquet(graphs / "truth/cora-words.truth.parquet"), on="node"
    )
    labels = papers["community_x"].fillna(-1), papers["community_y"]
    yield "NMI of the papers, cora-words", normalized_mutual_info_score(*labels)
    for name, directed in (("email-Eu-core-directed", True), ("email-Eu-core", False)):
        found = wd.detect(graphs / f"truth/{name}.parquet", directed=directed, k=42, seed=seed)
        truth = graphs / "truth/email-Eu-core.truth.parquet"
        yield f"F1 at k = 42, {name}", wd.score(found, truth)["f1"]


def seconds(k: str, repeats: int = 3) -> pd.Series:
    with tempfile.TemporaryDirectory() as scratch:
        edges = {flag: wd.generate(f"{scratch}/g{flag}", k=k, **TIMED[flag])[0] for flag in TIMED}
        command = "-m", "wdcmm_dask", "detect", "--k", k, "--out", f"{scratch}/out", "--overwrite"
        turns = [
            {
                flag: measure([*command, edges[flag], "--quiet", *flag.split()]).seconds
                for flag in TIMED
            }
            for _ in range(repeats)
        ]
    return pd.DataFrame(turns).median()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    folder = parser.parse_args().graphs
    rows = [row for seed in (11, 12, 13) for row in accuracy(folder, seed)]
    print(pd.DataFrame(rows).groupby(0, sort=False)[1].agg(["mean", "min"]).round(3).to_string())
    print(pd.DataFrame({f"seconds, --k {k}": seconds(k) for k in ("8", "many")}).round(1))
