"""Kernels that are compiled before a run needs them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: Prints the kernels for which a condition holds.
LIST = """
import importlib, pkgutil, wdcmm_dask.kernels as kernels
for module in pkgutil.iter_modules(kernels.__path__):
    for name, each in vars(importlib.import_module(f"{kernels.__name__}.{module.name}")).items():
        if hasattr(getattr(each, "_cache", None), "has_code") and (%s):
            print(name)
"""


def python(cache, *arguments):
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "k", "slowest"), [("few", "auto", "em_step"), ("many", "many", "sparse_em_step")]
)
def test_the_warm_up_compiles_what_a_run_would(tmp_path, kind, k, slowest):
    python(tmp_path, "-m", "wdcmm_dask.jit_warmup", kind)
    compiled = {file.name.split("-")[0].split(".")[1] for file in tmp_path.rglob("*.nbc")}
    run = f"import networkx, wdcmm_dask; wdcmm_dask.detect(networkx.karate_club_graph(), k={k!r})"
    loaded = python(tmp_path, "-c", run + LIST % "each.stats.cache_hits")
    assert loaded == compiled > {slowest}


@pytest.mark.thorough
@pytest.mark.timeout(600)
def test_the_image_gets_every_kernel(tmp_path):
    python(tmp_path / "unused", ROOT / "deploy" / "precompile.py", tmp_path / "kernels")
    where = "import wdcmm_dask.kernels.cache as c; c.PRECOMPILED = c.Path(c.sys.argv[1])"
    missing = where + LIST % "not each._cache.has_code()"
    assert python(tmp_path / "empty", "-c", missing, tmp_path / "kernels") == set()
