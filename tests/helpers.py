"""Graphs for tests, and references that share no code with the package."""

import os

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.generator.drawing import draw
from wdcmm_dask.generator.many import draw_many
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.spec.options import ReadOptions

TWO_TRIANGLES = {"src": list("abccdef"), "dst": list("bcadefd")}


def lacking(reason):
    """Skip a test that needs what this machine lacks; in CI, nothing may be lacking."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def write(path, columns, **options):
    with fsspec.open(str(path), "wb") as stream:
        pq.write_table(pa.table(columns), stream, **options)
    return path


def write_matrix(path, matrix):
    upper = sp.triu(sp.coo_array(matrix))
    return write(path, {"src": upper.row, "dst": upper.col, "weight": upper.data})


def planted(seed=0, **recipe):
    """The columns of an edge list, and the true shares."""
    recipe = Recipe(**{"nodes": 3000, "k": 4, "degree": 40, "seed": seed} | recipe)
    edges, truth = map(pa.concat_tables, draw(recipe, Runner()))
    edges = edges.take(np.random.default_rng(seed).permutation(len(edges)))
    columns = dict(zip(["src", "dst", "weight"], map(np.array, edges.columns), strict=True))
    return columns, np.stack(truth["shares"].to_numpy())


def planted_many(seed=0, **recipe):
    """The edges and the true memberships, as frames."""
    recipe = Recipe(**{"nodes": 3000, "k": "many", "seed": seed} | recipe)
    return [pa.concat_tables(parts).to_pandas() for parts in draw_many(recipe, Runner())]


def best_match_f1(result, truth):
    truth = truth[truth["node"].isin(result.to_pandas()["node"])]
    true = truth.explode("communities").groupby("communities")["node"].agg(set)
    found = [nodes for nodes in result.to_sets() if len(nodes) >= 3]
    scores = np.array([[2 * len(a & b) / (len(a) + len(b)) for a in found] for b in true])
    return (scores.max(axis=0).mean() + scores.max(axis=1).mean()) / 2


def omega(between, nodes=400, seed=0):
    """The paper's noise-free design, and its Π."""
    mixed = [[0.1, 0.1, 0.8], [0.1, 0.8, 0.1], [0.8, 0.1, 0.1], [1 / 3] * 3]
    counts = [nodes // 10] * 3 + [7 * nodes // 40] * 4
    shares = np.repeat(np.vstack([np.eye(3), mixed]), counts, axis=0)
    weighted = shares * np.random.default_rng(seed).uniform(0.5, 1, (nodes, 1))
    return weighted @ (between + (1 - between) * np.eye(3)) @ weighted.T, shares


def read_here(edges, **options):
    """The loaded graph, with no cluster."""
    options, runner = ReadOptions(**options), Runner()
    return load_graph(plan_reading(edges, options, runner), options, runner)


def weights_of(graph):
    """{(id, id): weight} for each pair, the lesser id first."""
    ids, matrix = held(graph)
    upper = sp.triu(matrix).todok()
    return {(ids[i], ids[j]): float(f"{weight:.6g}") for (i, j), weight in upper.items()}


def held(graph):
    """The ids and the SciPy matrix that a Graph, or a loaded one, holds."""
    loaded = graph._open() if hasattr(graph, "_open") else graph
    matrix = loaded.matrix.unplaced()
    blocks = [
        sp.csr_array((b.weights.astype(float), b.indices, b.indptr), (b.rows, matrix.nodes))
        for b in matrix.runner.gather(matrix.blocks)
    ]
    ids = pa.concat_arrays(matrix.runner.gather(loaded.nodes.ids)).to_pylist()
    return ids, sp.vstack(blocks, format="csr") * matrix.unit


def shares_of(result):
    return np.stack(result.to_pandas()["shares"].to_numpy())


def matched(found, truth):
    """`found`, with its columns in the order nearest `truth`."""
    cost = np.abs(truth[:, :, None] - found[:, None, :]).sum(axis=0)
    return found[:, linear_sum_assignment(cost)[1]]


def error(result, truth):
    """The mean L1 distance of a node's shares from the truth, for ids that number its rows."""
    truth = truth[result.to_pandas()["node"]]
    return np.abs(matched(shares_of(result), truth) - truth).sum(axis=1).mean()


def double_sum_modularity(dense, cover):
    """Q_ovw at η = 1, term by term as the paper defines it."""
    counts = np.zeros(len(dense))
    for members in cover:
        counts[list(members)] += 1
    score = 0.0
    for sign in (1, -1):
        layer = np.maximum(sign * dense, 0)
        degrees, total = layer.sum(axis=1), layer.sum()
        if total:
            layer_score = sum(
                (layer[i, j] - degrees[i] * degrees[j] / total) / (counts[i] * counts[j])
                for members in cover
                for i in members
                for j in members
            )
            score += sign * (total / np.abs(dense).sum()) * (layer_score / total)
    return score
