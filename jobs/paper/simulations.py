"""Experiments 1 to 5. One draw is one task: a graph of 400 nodes, and every method on it."""

import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from wdcmm_dask import ConvergenceWarning
from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.generator.drawing import draw
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods import FOR_FEW
from wdcmm_dask.methods.method import Job, fit_options, method_of
from wdcmm_dask.scoring.scores import Agreement
from wdcmm_dask.selection.estimators import estimate
from wdcmm_dask.spec.options import CHOICES, ReadOptions

K = 3
MIXED = [[0.1, 0.1, 0.8], [0.1, 0.8, 0.1], [0.8, 0.1, 0.1], [1 / 3] * 3]
SHARES = np.repeat(np.vstack([np.eye(K), MIXED]), [40] * 3 + [70] * 4, axis=0)
#: The paper does not say how far its sweeps go.
SWEEP = "2:6"
SWEPT = ("refined", "scd", "spacl", "mixed-score")


class Setting(NamedTuple):
    distribution: str
    structure: str
    between: float
    rho: float


def settings(quick: bool) -> list[Setting]:
    # The number of values of ρ, and then p and the largest ρ for each structure.
    experiments = {
        "normal": (20, (-0.2, 2), (5, 2)),
        "bernoulli": (10, (0.2, 1), (5, 0.2)),
        "poisson": (10, (0.2, 2), (5, 2)),
        "uniform": (10, (0.2, 20), (5, 20)),
        "signed": (10, (-0.2, 1), (5, 0.2)),
    }
    return [
        Setting(name, structure, between, round(top * step / steps, 6))
        for name, (steps, *cases) in experiments.items()
        for structure, (between, top) in zip(CHOICES["structure"][1:], cases, strict=True)
        for step in ((steps // 2, steps) if quick else range(1, steps + 1))
    ]


def one_draw(setting: Setting, seed: int) -> list[dict]:
    """A row for each method: its scores and seconds at the true K, and the K that it finds."""
    matrix, rows = _drawn(setting, seed), []
    for method in FOR_FEW:
        # The paper's methods are told the structure, as in the paper; ours is told nothing.
        structure = "auto" if method == "refined" else setting.structure
        job = Job(matrix, fit_options(K, method, structure, seed))
        began = time.perf_counter()
        shared = method in SWEPT[1:]
        sweep = Job(matrix, fit_options(SWEEP if shared else "auto", method, structure, seed))
        pairs = _eigenpairs(sweep if shared else job)
        solution = _solved(job, replace(pairs, ks=(K,)))
        rows.append({"method": method, "seconds": time.perf_counter() - began, **_scores(solution)})
        if method in SWEPT:
            rows[-1]["found_k"] = _solved(sweep, pairs if shared else _eigenpairs(sweep)).fit.k == K
    with warnings.catch_warnings():
        # All that matters is whether the estimate is K, so the search may stop just past it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        rows += [
            {"method": name, "found_k": estimate(matrix, name, K + 1) == K}
            for name in ("nb", "bhac")
        ]
    return [setting._asdict() | {"seed": seed} | row for row in rows]


def _eigenpairs(job: Job):
    return method_of(job.options.method).stages[0].function(job)


def _solved(job: Job, found) -> Solution:
    for stage in method_of(job.options.method).stages_of(job)[1:]:
        found = stage.function(job, found)
    return found


def _drawn(setting: Setting, seed: int) -> Matrix:
    recipe = Recipe(
        shares=SHARES,
        block_matrix=setting.between + (1 - setting.between) * np.eye(K),
        theta=np.random.default_rng(seed).uniform(0.5, 1, len(SHARES)),
        scale=setting.rho,
        distribution=setting.distribution,
        parameter=2 if setting.distribution == "normal" else None,
        seed=seed,
    )
    runner, options = Runner(), ReadOptions()
    source, target, weight = map(np.array, pa.concat_tables(draw(recipe, runner)[0]).columns)
    upper = sp.coo_array((weight, (source, target)), (len(SHARES),) * 2)
    return load_graph(plan_reading(upper + upper.T, options, runner), options, runner).matrix


def _scores(solution: Solution) -> dict[str, float]:
    found = solution.fit.memberships(np.concatenate(solution.rows))
    shares, cover = found.every, found.cover
    members = sp.csr_array(
        (np.ones(cover.offsets[-1]), cover.communities, cover.offsets), shares.shape
    )
    truth = sp.csr_array(SHARES), sp.csr_array(1.0 * (SHARES >= 1 / K))
    return Agreement.of(sp.csr_array(shares.astype(float)), members, *truth).scores()
