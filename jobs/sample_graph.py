"""Write a made-up graph of products that are bought together: python jobs/sample_graph.py FILE"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# A product on two lists has a share in both communities.
BASKETS = [
    "flour, sugar, yeast, vanilla, cocoa, baking powder, icing, raisins, butter, eggs, honey",
    "pasta, basil, olive oil, parmesan, oregano, passata, mozzarella, garlic, onions, olives",
    "rice, turmeric, cumin, ginger, lentils, coconut milk, chillies, garlic, onions, yoghurt",
    "oats, coffee, jam, granola, orange juice, bananas, tea, bagels, butter, eggs, honey, yoghurt",
]


def main(path: Path) -> None:
    baskets = [basket.split(", ") for basket in BASKETS]
    products = np.array(sorted({product for basket in baskets for product in basket}))
    listed = np.array([np.isin(products, basket) for basket in baskets]).T
    rng = np.random.default_rng(0)
    appeal = listed / listed.sum(axis=1, keepdims=True) * rng.uniform(0.5, 1, (len(products), 1))
    together = np.triu(rng.poisson(60 * appeal @ (0.03 + np.eye(len(baskets))) @ appeal.T), 1)
    one, other = together.nonzero()
    columns = {"source": products[one], "target": products[other], "weight": together[one, other]}
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
