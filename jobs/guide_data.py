"""Write the made-up data of a guide into this folder: python jobs/guide_data.py NAME

NAME is shop, payments, expression, lake, catalogue or accounts.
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
    """50,000 payments of 5,000 accounts. 160 are in 10 rings that share devices and cards."""
    rows = 50_000
    account = rng.integers(5000, size=rows)
    household = np.where(account < 160, 5000 + account, account // 2)
    is_pooled = (account < 160) & (rng.random((2, rows)) < 0.6)
    device, card = np.where(
        is_pooled, account // 16 * 16 + rng.integers(4, size=(2, rows)), account
    )
    ip = np.where(rng.random(rows) < 0.2, 9000 + rng.integers(3, size=rows), household)
    # Now and then someone pays on a stranger's device, and some devices are not recorded.
    device = np.where(rng.random(rows) < 0.01, rng.integers(5000, size=rows), device)
    columns = {"account": account, "device": device, "ip": ip, "card": card}
    table = pd.DataFrame(
        {
            name: pd.Series(rng.permutation(10_000)[ids]).map(f"{name[0]}{{:04}}".format)
            for name, ids in columns.items()
        }
    )
    table.loc[rng.random(rows) < 0.05, "device"] = None
    table.assign(amount=rng.lognormal(3, 1, rows).round(2)).to_parquet("payments.parquet")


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


def catalogue(rng: np.random.Generator) -> None:
    """1,300 products that are bought together: 4 departments, each with 4 shelves."""
    edges, truth = wd.generate(nodes=1300, levels=2, sizes=(70, 90), seed=1)
    departments = {
        "garden": ["hose", "rake", "seeds", "planter"],
        "kitchen": ["pan", "knife", "kettle", "whisk"],
        "sports": ["racket", "helmet", "tent", "skates"],
        "office": ["pen", "binder", "lamp", "stapler"],
    }
    paths = np.stack(truth["path"])
    department = np.array(list(departments))[paths[:, 0]]
    kinds = np.concatenate(list(departments.values()))[paths[:, 1]]
    # The shop's own labels are right for four products in five.
    listed = np.where(rng.random(len(paths)) < 0.8, department, rng.permutation(department))
    products = {
        "sku": truth["node"],
        "name": [f"{kind} {sku}" for kind, sku in zip(kinds, truth["node"], strict=True)],
        "department": listed,
        "price": (
            rng.lognormal(2.5, 0.6, 16)[paths[:, 1]] * rng.lognormal(0, 0.2, len(paths))
        ).round(),
    }
    pd.DataFrame(products).to_csv("products.csv", index=False)
    edges.to_parquet("bought-together.parquet", index=False)


def accounts(rng: np.random.Generator) -> None:
    """Three nights of 2,000 accounts in circles, the ties of two new ones, and five known mules."""
    edges, truth = wd.generate(
        k="many", nodes=2000, sizes=(20, 60), mixed=0.1, negative=0.05, seed=1
    )
    circles = truth["communities"].map(lambda own: own[0])
    first, second = (truth["node"][circles == each].to_numpy() for each in (0, 1))
    # On the second night two circles join, and on the third a new one forms.
    joining = {"source": rng.choice(first, 500), "target": rng.choice(second, 500)}
    forming = dict(zip(("source", "target"), rng.integers(2000, 2025, (2, 200)), strict=True))
    for night, added in enumerate([None, joining, forming], 1):
        edges = pd.concat([edges, pd.DataFrame(added or {}).assign(weight=1)]).astype(int)
        (folder := Path("ties", f"day=2026-01-0{night}")).mkdir(parents=True, exist_ok=True)
        edges[rng.random(len(edges)) < 0.97].to_parquet(folder / "part.parquet", index=False)
    ties = [(9001, node, 1) for node in [*first[:7], 5]] + [(9002, 17, 1), (9002, 1040, 1)]
    pd.DataFrame(ties, columns=["source", "target", "weight"]).to_csv("today.csv", index=False)
    known = truth["node"][circles == 7].head(5).to_frame().assign(label="mules")
    known.to_csv("known.csv", index=False)


if __name__ == "__main__":
    makers = {
        make.__name__: make for make in (shop, payments, expression, lake, catalogue, accounts)
    }
    if sys.argv[1:] not in [[name] for name in makers]:
        sys.exit(__doc__)
    makers[sys.argv[1]](np.random.default_rng(0))
