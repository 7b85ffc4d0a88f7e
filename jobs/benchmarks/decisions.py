"""How well `assign` places new nodes and `--confidence` tells right from wrong, and how quickly."""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from graphs import write_graph
from sklearn.metrics import roc_auc_score

import wdcmm_dask as wd

MANY, FEW = {"nodes": 100_000, "k": "many"}, {"nodes": 30_000, "k": 8}
PLANTED = {
    "easy": MANY,
    "hard": MANY | {"degree": 12, "stray": 0.4},
    "four": MANY | {"degree": 30, "mixed": 0.5, "most": 4},
    "signed": MANY | {"negative": 0.15},
    "plain-15": FEW | {"degree": 15},
    "hubs-15": FEW | {"degree": 15, "hubs": 2.2},
    "signed-30": FEW | {"degree": 30, "negative": 0.3},
    "shop": FEW | {"degree": 12, "bipartite": True},
}
OUTSIDE = "lfr-overlap-on10-om4", "gc2022-high-high-5k"


def true_pairs(truth: pd.DataFrame) -> pd.DataFrame:
    """A row for each node and its `true` community."""
    if "shares" in truth:
        truth = truth.assign(communities=[np.flatnonzero(each) for each in truth["shares"]])
    if "communities" in truth:
        truth = truth.drop(columns="community", errors="ignore").explode("communities")
    truth = truth.rename(columns={"communities": "true", "community": "true"})
    return truth[[name for name in ("node", "side", "true") if name in truth]].dropna()


def judged(rows: pd.DataFrame, own: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Each community stands for the true one that its `own` nodes match best by F1."""
    keys = [name for name in ("node", "side") if name in truth]
    common = own.merge(truth).groupby(["community", "true"]).size().reset_index(name="f1")
    sizes = common["community"].map(own["community"].value_counts())
    common["f1"] /= sizes + common["true"].map(truth["true"].value_counts())
    best = common.sort_values("f1").groupby("community")["true"].last().to_dict()
    rows = rows.merge(truth.groupby(keys)["true"].agg(set).reset_index())
    found = [[best.get(c) for c in each] for each in rows["communities"]]
    pairs = list(zip(found, rows["true"], strict=True))
    return rows.assign(
        right=[bool(mine) and mine[0] in true for mine, true in pairs],
        f1=[2 * len(true.intersection(mine)) / (len(mine) + len(true)) for mine, true in pairs],
        is_mixed=rows["true"].map(len) > 1,
    )


def of_confidence(rows: pd.DataFrame) -> list[float]:
    """The area under the ROC curve, and the expected calibration error over ten bins."""
    rows = rows.dropna(subset="confidence")
    gaps = (rows["confidence"] - rows["right"]).groupby((rows["confidence"] * 9.999) // 1).sum()
    area = np.nan if rows["right"].all() else roc_auc_score(rows["right"], rows["confidence"])
    return [area, gaps.abs().sum() / len(rows)]


def show(name: str, figures: list[float]) -> None:
    print(f"| {name} | {' | '.join(f'{each:.3f}' for each in figures)} |", flush=True)


def accuracy(graphs: Path, seed: int) -> None:
    print("| graph | right: own | new | F1 of mixed: own | new | ROC | calibration | ROC: new |")
    for name, recipe in PLANTED.items():
        edges, truth = wd.generate(seed=seed, **recipe)
        options = {"k": recipe["k"], "bipartite": "bipartite" in recipe, "confidence": True}
        held = np.flatnonzero(np.random.default_rng(seed).random(recipe["nodes"]) < 0.05)
        is_new = edges["source"].isin(held) | edges["target"].isin(held)
        result, truth = wd.detect(edges[~is_new], **options), true_pairs(truth)
        own, whole = result.to_pandas(), wd.detect(edges, **options).to_pandas()
        both = [judged(rows, own, truth) for rows in (own, result.assign(edges[is_new]))]
        figures = [rows["right"].mean() for rows in both]
        figures += [rows["f1"][rows["is_mixed"]].mean() for rows in both]
        show(
            name, [*figures, *of_confidence(judged(whole, whole, truth)), of_confidence(both[1])[0]]
        )
    for name in OUTSIDE:
        own = wd.detect(
            graphs / f"benchmarks/{name}.parquet", k="many", confidence=True
        ).to_pandas()
        truth = true_pairs(pd.read_parquet(graphs / f"benchmarks/{name}.truth.parquet"))
        rows = judged(own, own, truth)
        show(name, [rows["right"].mean(), *of_confidence(rows)])
    for degree in (4, 10, 30):
        noise, _ = wd.generate(nodes=5000, degree=degree, between=1, seed=seed)
        runs = (wd.detect(noise, k=k, confidence=True) for k in ("auto", 2, 8, "many"))
        show(f"noise of degree {degree}", [run.to_pandas()["confidence"].mean() for run in runs])


def seconds(*words: object) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "wdcmm_dask", *map(str, words), "--quiet"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def speed(scratch: Path, repeats: int) -> None:
    print("| --k | detect | with --confidence | assign 1,000 | explain | one more node |")
    for k in ("8", "many"):
        if not (folder := scratch / f"decisions-{k}").exists():
            write_graph(folder, many=k == "many")
            edges = pd.read_parquet(folder / "edges")
            copied = edges[edges["src"].isin(edges["src"].drop_duplicates()[:1000])]
            copied.assign(src=-copied["src"]).to_parquet(folder / "new.parquet")
        new, out = pd.read_parquet(folder / "new.parquet"), folder / "result"
        detect = "detect", folder / "edges", "--k", k, "--out", out, "--overwrite"
        commands = [
            detect,
            (*detect, "--confidence"),
            ("assign", out, folder / "new.parquet", "--out", folder / "placed", "--overwrite"),
            ("explain", out, folder / "edges", "--node", new["dst"].iloc[0]),
        ]
        times = [[seconds(*words) for words in commands] for _ in range(repeats)]
        result, calls = wd.load(out), []
        for _, edges in list(new.groupby("src"))[:50]:
            began = time.perf_counter()
            result.assign(edges)
            calls.append(time.perf_counter() - began)
        show(k, [*np.median(times, axis=0), np.median(calls)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["accuracy", "speed"])
    parser.add_argument("folder", type=Path, help="GRAPHS for accuracy, and SCRATCH for speed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore", wd.ResultWarning)
    if given.suite == "accuracy":
        accuracy(given.folder, given.seed)
    else:
        speed(given.folder, given.repeats)
