"""Write the made-up data of a guide into this folder: python jobs/guide_data.py NAME

NAME is shop, payments, expression or lake.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sample_graph import BASKETS

import wdcmm_dask as wd


def shop(rng: np.random.Generator) -> None:
    """2,000 customers, each with a taste for one list of products, or for two."""
    lists = [basket.split(", ") for basket in BASKETS]
    products = sorted({product for basket in lists for product in basket})
    rows = []
    for customer in range(2000):
        tastes = rng.choice(len(lists), 1 + (rng.random() < 0.25), replace=False)
        for _ in range(rng.integers(8, 30)):
            shelf = products if rng.random() < 0.1 else lists[rng.choice(tastes)]
            rows.append((f"c{customer:04}", rng.choice(shelf), rng.integers(1, 4)))
    pd.DataFrame(rows, columns=["customer", "product", "quantity"]).to_csv(
        "orders.csv", index=False
    )


def payments(rng: np.random.Generator) -> None:
    """20,000 accounts in small circles, with disputes between strangers."""
    edges, _ = wd.generate(k="many", nodes=20_000, sizes=(10, 60), mixed=0.1, negative=0.1, seed=1)
    ends = {"payer": edges["source"], "payee": edges["target"]}
    table = pd.DataFrame({name: ids.map("acct-{:05}".format) for name, ids in ends.items()})
    table.assign(score=edges["weight"] * rng.integers(1, 4, len(edges))).to_parquet("ties.parquet")


def expression(rng: np.random.Generator) -> None:
    """300 genes in 200 samples. Each follows one of 4 programs, or two; 1 opposes 0."""
    programs = rng.normal(size=(200, 4))
    programs[:, 1] = 0.8 * programs[:, 1] - 0.6 * programs[:, 0]
    loadings = np.eye(4)[np.arange(300) % 4]
    loadings[280:] = (loadings[280:] + np.roll(loadings[280:], 2, axis=1)) / 2
    levels = programs @ loadings.T + rng.normal(size=(200, 300))
    genes = [f"g{number:03}" for number in range(300)]
    pd.DataFrame(levels, columns=genes).round(3).to_csv("expression.csv", index=False)


def lake(rng: np.random.Generator) -> None:
    """Two days of a graph with 5 communities. Each day lacks some of the edges and the nodes."""
    edges, _ = wd.generate(nodes=5000, k=5, degree=30, seed=1)
    for day in ("2026-01-01", "2026-01-02"):
        absent = rng.choice(5000, 50)
        kept = (rng.random(len(edges)) < 0.95) & ~edges[["source", "target"]].isin(absent).any(
            axis=1
        )
        (folder := Path("lake", "edges", f"day={day}")).mkdir(parents=True, exist_ok=True)
        edges[kept].to_parquet(folder / "part.parquet", index=False)


if __name__ == "__main__":
    makers = {make.__name__: make for make in (shop, payments, expression, lake)}
    if sys.argv[1:] not in [[name] for name in makers]:
        sys.exit(__doc__)
    makers[sys.argv[1]](np.random.default_rng(0))
