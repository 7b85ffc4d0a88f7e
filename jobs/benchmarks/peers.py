"""What a user would run instead: python jobs/benchmarks/peers.py PEER EDGES K OUT

PEER is script, louvain, leiden or infomap. Each reads Parquet edges and writes memberships to OUT.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd


def numbered(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ids, and the numbered ends and weights of the rows that are not loops."""
    frame = frame[frame.iloc[:, 0] != frame.iloc[:, 1]]
    codes, ids = pd.factorize(np.concatenate([frame.iloc[:, 0], frame.iloc[:, 1]]))
    return ids, *np.split(codes.astype(np.int32), 2), frame["weight"].to_numpy(np.float32)


def read(edges: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    return numbered(pd.read_parquet(edges))


def leiden_labels(nodes: int, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> list:
    import igraph

    graph = igraph.Graph(nodes, np.column_stack([source, target]))
    return graph.community_leiden("modularity", weight.tolist()).membership


def infomap_labels(nodes: int, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> list:
    from infomap import Infomap

    search = Infomap(two_level=True, silent=True)
    search.add_links(np.column_stack([source, target, weight]))
    return pd.Series(search.run().modules())[np.arange(nodes)].tolist()


def script(edges: str, k: int, out: str) -> None:
    """ScD and Q_ovw with SciPy and scikit-learn, for non-negative weights."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    import scipy.sparse as sp
    from scipy.sparse.linalg import eigsh
    from sklearn.cluster import KMeans

    ids, source, target, weight = read(edges)
    matrix = sp.csr_array((weight, (source, target)), (len(ids), len(ids)))
    matrix = matrix + matrix.T
    start = np.random.default_rng(0).random(len(ids), np.float32)
    values, vectors = eigsh(matrix, k, tol=1e-3, v0=start)
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    model = KMeans(k, n_init=1, random_state=0).fit(units)
    corners = units[model.transform(units).argmin(axis=0)]
    scales = np.sqrt(np.maximum(corners**2 @ values, 1e-12))
    raw = np.maximum(units @ np.linalg.pinv(corners) * scales, 0)
    totals = raw.sum(axis=1, keepdims=True)
    shares = np.where(totals > 0, raw / np.maximum(totals, 1e-30), 1 / k).astype(np.float32)

    cover = (shares >= 1 / k) & (totals > 0)
    cover = cover / np.maximum(cover.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    degrees = matrix.sum(axis=1).astype(float)
    inside = (cover * (matrix @ cover)).sum(dtype=float)
    print((inside - ((degrees @ cover) ** 2).sum() / degrees.sum()) / degrees.sum())
    lists = pa.FixedSizeListArray.from_arrays(shares.ravel(), k)
    pq.write_table(pa.table({"node": ids, "shares": lists}), out)


def louvain(edges: str, _: int, out: str) -> None:
    """NetworKit's parallel Louvain, which chooses k itself and gives one label to a node."""
    import networkit as nk

    ids, source, target, weight = read(edges)
    ends = source.astype(np.uint64), target.astype(np.uint64)
    graph = nk.GraphFromCoo((weight.astype(float), ends), len(ids), weighted=True)
    partition = nk.community.PLM(graph).run().getPartition()
    print(nk.community.Modularity().getQuality(partition, graph))
    pd.DataFrame({"node": ids, "community": partition.getVector()}).to_parquet(out)


def labelled_by(labels: Callable[..., list], edges: str, _: int, out: str) -> None:
    ids, *rest = read(edges)
    pd.DataFrame({"node": ids, "community": labels(len(ids), *rest)}).to_parquet(out)
    print("nan")


if __name__ == "__main__":
    peer, edges, k, out = sys.argv[1:]
    run = {
        "script": script,
        "louvain": louvain,
        "leiden": partial(labelled_by, leiden_labels),
        "infomap": partial(labelled_by, infomap_labels),
    }[peer]
    run(edges, int(k) if k.isdecimal() else 0, out)
