"""A table that another tool wrote gives the true graph, or a refusal whose advice is safe."""

import re
import shlex

import pytest

import wdcmm_dask as wd
from tests.edges.writers import WRITERS, saved_by
from tests.helpers import read_here, weights_of
from wdcmm_dask.cli.arguments import parse

SEEDS = [range(120), pytest.param(range(120, 1500), marks=pytest.mark.thorough)]
#: What a refusal may blame, other than an option that it asks for.
CAUSES = "Put the whole value in quotes|put its first id in quotes|quote that is not closed"
#: Options that a message gives in full, as an instruction.
ADVICE = r"--source \d+ --target \d+|--invalid drop|(?<=use )--unweighted"


def outcome(path, **options):
    try:
        graph = read_here(path, **options)
    except wd.InputError as error:
        return str(error)
    return {frozenset(map(str, pair)): weight for pair, weight in weights_of(graph).items()}


def options_of(flags):
    given = parse(["detect", "e", "--out", "o", *shlex.split(flags)])
    return {name: given[name] for name in given.keys() - {"command", "edges", "out"}}


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("writer", WRITERS)
def test_each_table_is_read_as_the_clean_one_or_refused_with_the_cause(writer, seeds, tmp_path):
    read = 0
    for seed in seeds:
        (tmp_path / "e").write_bytes((saved := saved_by(writer, seed)).content)
        if isinstance(found := outcome(tmp_path / "e"), str):
            # A bare tab ends a field wherever spaces do.
            is_split = b"tab\there " in saved.content or b" tab\there" in saved.content
            assert re.search(f"--[a-z]+|{CAUSES}" + "|unequal length" * is_split, found), seed
        else:
            assert found == saved.truth, seed
            read += 1
    assert read > len(seeds) / 2


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("writer", WRITERS)
def test_no_refusal_leads_to_a_wrong_graph(writer, seeds, tmp_path):
    """Advice is followed blindly. An option that is only asked for gets its true value."""
    mended = 0
    for seed in seeds:
        (tmp_path / "e").write_bytes((saved := saved_by(writer, seed)).content)
        tries = [{}]
        for options in tries:
            if not isinstance(found := outcome(tmp_path / "e", **options), str):
                assert found == saved.truth, (seed, options)
                mended += bool(options)
                continue
            asked = [name.replace("-", "_") for name in re.findall("--([a-z-]+)", found)]
            steps = [options_of(flags) for flags in re.findall(ADVICE, found)]
            steps.append({name: saved.answers[name] for name in asked if name in saved.answers})
            tries += [options | step for step in steps if step.keys() - options.keys()]
    assert mended
