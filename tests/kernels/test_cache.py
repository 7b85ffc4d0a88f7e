"""Whatever is wrong with the cache is a miss. These also fail if numba's internals change."""

import importlib
import os
import sys

import pytest

from wdcmm_dask.kernels import cache

HEAD = "from wdcmm_dask.kernels.jit import kernel\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a kernel as a new process would."""
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.py").touch()
    (package / "inner.py").write_text("STEP = 1\n")
    (package / "outer.py").write_text(
        f"{HEAD}from toy.inner import STEP\n@kernel\ndef after(x):\n    return x + STEP\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load():
        for name in ("toy", "toy.inner", "toy.outer"):
            sys.modules.pop(name, None)
        cache._source_digest.cache_clear()
        return importlib.import_module("toy.outer").after

    return load


def outcome(kernel, value=1):
    return kernel(value), "hit" if kernel.stats.cache_hits else "miss"


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:-9], lambda code: code[:99] + b"?" + code[100:]]
)
def test_a_damaged_file_is_compiled_and_written_again(fresh, tmp_path, damage):
    assert [outcome(fresh()), outcome(fresh())] == [(2, "miss"), (2, "hit")]
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [outcome(fresh()), outcome(fresh())] == [(2, "miss"), (2, "hit")]


def test_a_cache_that_cannot_be_written(fresh, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [outcome(fresh()), outcome(fresh())] == [(2, "miss")] * 2
    assert not list(tmp_path.glob("toy/__pycache__/*"))


def test_two_writers_with_other_signatures_do_not_meet(fresh):
    one, other = fresh(), fresh()
    one(1), other(0.5)
    assert [outcome(fresh()), outcome(fresh(), 0.5)] == [(2, "hit"), (1.5, "hit")]


def test_a_change_in_an_imported_module_is_noticed(fresh, tmp_path):
    fresh()(1)
    (tmp_path / "toy" / "inner.py").write_text("STEP = 10\n")
    assert outcome(fresh()) == (11, "miss")


def test_a_change_in_the_compilers_options_is_noticed(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "OPTIONS_MODULE", "toy.options")
    for options, expected in (("a", "miss"), ("a", "hit"), ("b", "miss")):
        (tmp_path / "toy" / "options.py").write_text(options)
        assert outcome(fresh()) == (2, expected)


@pytest.mark.parametrize("name", ["numba.core.runtime.rtsys", "numba.core.serialize.dumps"])
def test_a_numba_that_lacks_a_private_name_uses_its_own_cache(fresh, tmp_path, monkeypatch, name):
    def imported_without_it():
        with monkeypatch.context() as patch:
            patch.delattr(name)
            return fresh()

    assert [outcome(imported_without_it()) for _ in range(2)] == [(2, "miss"), (2, "hit")]
    assert list(tmp_path.rglob("*.nbi"))


def test_a_private_method_with_other_arguments_does_too(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(cache._CheckedCache, "_file", lambda self, other: None)
    assert [outcome(fresh()), outcome(fresh())] == [(2, "miss"), (2, "hit")]
    assert list(tmp_path.rglob("*.nbi"))


def test_precompiled_code_is_read_where_the_cache_has_none(fresh, tmp_path, monkeypatch):
    assert cache.is_worth_compiling_ahead(fresh())
    fresh()(1)
    monkeypatch.setattr(cache, "PRECOMPILED", tmp_path / "image")
    (tmp_path / "toy" / "__pycache__").rename(tmp_path / "image")
    assert not cache.is_worth_compiling_ahead(fresh())
    assert outcome(fresh()) == (2, "hit")
