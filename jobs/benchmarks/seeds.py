"""Print what seeds bring: the R-precision of `expand`, and the gain in F1 from `--seeds`."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from labelled import labelled_graphs
from levels import weighted_f1

import wdcmm_dask as wd

RANKED = ("events/travian-messages", "truth/email-Eu-core")


def r_precision(file: Path, k: str, seed: int) -> float:
    """Return the mean over the known groups of 15 or more, each with five draws of 5 seeds."""
    result, truth = (
        wd.detect(file, k=k, seed=seed),
        pd.read_parquet(file.with_suffix(".truth.parquet")),
    )
    truth = truth[truth["node"].isin(result.to_pandas()["node"])].rename(
        columns={"community": "label"}
    )
    truth, found = truth[truth.groupby("label")["node"].transform("size") >= 15], []
    for draw in range(5):
        seeds = truth.groupby("label").sample(5, random_state=5 * seed + draw)
        ranked = result.expand(seeds, file, top=len(truth))
        for label, others in truth.drop(seeds.index).groupby("label")["node"]:
            first = ranked["node"][ranked["label"] == label][: len(others)]
            found.append(others.isin(first).mean())
    return float(np.mean(found))


def f1_with_seeds(file: Path, truths: list[Path], seed: int) -> dict[str, float]:
    """A twentieth of the labelled nodes are seeds, from the level that the plain run fits best."""
    edges = pd.read_parquet(file).iloc[:, :3]
    plain = wd.detect(edges, seed=seed).to_pandas()
    truth = max(map(pd.read_parquet, truths), key=lambda each: weighted_f1(plain, each))
    truth = truth[truth["node"].isin(plain["node"])]
    seeds = truth.sample(frac=1, random_state=seed).drop_duplicates("node")
    seeds = seeds.sample(frac=0.05, random_state=seed).rename(columns={"community": "label"})
    seeded = wd.detect(edges, seeds=seeds, seed=seed).to_pandas()
    others = truth[~truth["node"].isin(seeds["node"])]
    return {"without": weighted_f1(plain, others), "with": weighted_f1(seeded, others)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    for name in RANKED:
        file = arguments.graphs / f"{name}.parquet"
        print(name, {k: round(r_precision(file, k, arguments.seed), 3) for k in ("auto", "many")})
    graphs = labelled_graphs(arguments.graphs)
    table = pd.DataFrame(
        {file.stem: f1_with_seeds(file, own, arguments.seed) for file, own in graphs}
    ).T
    table.loc["mean"] = table.mean()
    print(table.assign(gain=table["with"] - table["without"]).round(3).to_string())


if __name__ == "__main__":
    main()
