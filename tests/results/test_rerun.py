"""Nights that are run again, and previous results of another graph."""

import shutil
from itertools import combinations

import pandas as pd
import pytest

import wdcmm_dask as wd

A, B, C, D, E = (list(range(at, at + 20)) for at in range(0, 100, 20))
KINDS = [{}, {"warm_start": True}, {"levels": True}, {"levels": True, "warm_start": True}]


def cliques(*groups):
    return pd.DataFrame([pair for group in groups for pair in combinations(group, 2)])


def lineages(result):
    rows = result.to_pandas().merge(result.communities, on="community")
    return rows.set_index("node")["lineage"].to_dict()


def record(result):
    tables = result.to_pandas(), result.communities, result.tree
    run = {name: result.run.get(name) for name in ("previous", "lineages", "levels", "warnings")}
    return run, [table.to_csv() for table in tables if table is not None]


@pytest.mark.sampled
@pytest.mark.parametrize("options", KINDS, ids=str)
def test_a_night_run_again_into_its_previous_folder_keeps_its_record(
    options, tmp_path, client_or_threads
):
    out, edges = tmp_path / "latest", cliques(A, B, C[:10], C[10:], D)
    wd.detect(cliques(A, B, C), out=out, previous="", **options)
    monday = shutil.copytree(out, tmp_path / "monday")
    options = options | {"out": out, "previous": out, "overwrite": True}
    first, history = record(wd.detect(edges, **options)), wd.history([monday, out])
    assert first[0]["previous"]["new_nodes"] == 20
    assert {"birth", "split"} <= set(history.query("run == 'latest'")["event"])
    assert record(wd.detect(edges[::-1], client=client_or_threads, **options)) == first
    assert record(wd.load(out)) == first
    assert wd.history([monday, out]).equals(history)
    with pytest.raises(wd.InputError, match=r"differs in `seed`.* erase its record"):
        wd.detect(edges, seed=1, **options)
    assert record(wd.load(out)) == first
    # The same shape under other ids is another night.
    after = wd.detect(edges.replace(D[-1], 999), **options).run["previous"]
    assert (after["new_nodes"], after["appeared"]) == (1, [])


def test_a_night_run_again_has_the_attributes_that_are_asked_for(tmp_path):
    options = {"out": tmp_path, "previous": tmp_path, "overwrite": True, "levels": True}
    wd.detect(cliques(A, B), out=tmp_path)
    first = record(wd.detect(cliques(A, B, C), **options))
    for word in ("one", "other"):
        nodes = pd.DataFrame({"node": A + B + C, "name": word})
        result = wd.detect(cliques(A, B, C), nodes=nodes, label="name", describe="name", **options)
        assert (set(result.to_pandas()["label"]), record(result)[0]) == ({word}, first[0])
    assert record(wd.detect(cliques(A, B, C), **options)) == first


def test_a_first_run_may_be_replaced_with_other_options(tmp_path):
    wd.detect(edges := cliques(A, B, C), k=3, out=tmp_path)
    assert wd.detect(edges, k=2, out=tmp_path, previous=tmp_path, overwrite=True).k == 2


@pytest.mark.sampled
@pytest.mark.parametrize("options", KINDS, ids=str)
def test_a_night_done_again_with_late_edges_keeps_its_lineages(
    options, tmp_path, client_or_threads
):
    def night(at, *groups):
        places = {"out": tmp_path / str(at), "previous": tmp_path / str(at - 1) if at else ""}
        edges, client = cliques(*groups), client_or_threads
        return lineages(wd.detect(edges, overwrite=True, client=client, **places, **options))

    nights = [tmp_path / str(at) for at in range(3)]
    first, second, third = night(0, A, B), night(1, A, B, C), night(2, A, B, C, D)
    assert night(0, A, [*B, 900]) == first | {900: first[B[0]]}
    assert night(1, A, B, [*C, 901]) == second | {901: second[C[0]]}
    assert wd.history(nights)["event"].value_counts().to_dict() == {"continue": 5, "birth": 4}
    # The third night knows nothing of a community that is only now born on the second.
    born = night(1, A, B, C, E)[E[0]]
    assert born not in third.values()
    with pytest.raises(wd.InputError, match="do the later ones again"):
        wd.history(nights)
    assert night(2, A, B, C, D, E) == third | dict.fromkeys(E, born)
    assert wd.history(nights)["event"].value_counts().to_dict() == {"continue": 6, "birth": 5}


def test_an_ended_lineage_does_not_come_back_from_a_reused_folder(tmp_path):
    one = wd.detect(cliques(A, B, C), previous="", out=tmp_path / "odd")
    ended, two = lineages(one)[C[0]], wd.detect(cliques(A, B), previous=one)
    three = wd.detect(cliques(A, B, C), previous=two, out=tmp_path / "odd", overwrite=True)
    assert lineages(three)[C[0]] != ended


def test_a_damaged_night_can_be_run_again(tmp_path, client_or_threads):
    options = {"previous": "", "out": tmp_path, "overwrite": True, "client": client_or_threads}
    first = lineages(wd.detect(cliques(A, B), **options))
    next(tmp_path.glob("memberships/*")).write_bytes(b"damaged")
    assert lineages(wd.detect(cliques(A, B), **options)) == first
    next(tmp_path.glob("memberships/*")).unlink()
    assert lineages(wd.detect(cliques(A, B), **options)) == first
    assert wd.detect(cliques(A, B).map(lambda node: bytes([255, node])), **options).k == 2


@pytest.mark.sampled
@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("sides", [{}, {"directed": True}], ids=str)
@pytest.mark.parametrize("k", [2, 4, "many"])
def test_a_previous_result_of_another_graph_is_refused(
    k, sides, warm_start, small_blocks, client_or_threads
):
    one, other = (wd.generate(nodes=1000, k=k, seed=seed, **sides)[0] for seed in (1, 2))
    options = sides | {"k": "many" if k == "many" else "auto", "client": client_or_threads}
    options |= {"previous": wd.detect(one, **options), "warm_start": warm_start}
    with pytest.raises(wd.InputError, match="do not fit these edges"):
        wd.detect(other, **options)
    with pytest.raises(wd.InputError, match="has none of this graph's"):
        wd.detect(one + 5000, **options)


def test_a_previous_result_that_fits_may_group_the_nodes_otherwise():
    cells = [(row, column) for row in range(8) for column in range(8)]
    pairs = list(combinations(range(64), 2))
    rows, columns = (
        pd.DataFrame([(a, b, 1) for a, b in pairs if cells[a][at] == cells[b][at]]) for at in (0, 1)
    )
    both = pd.concat([rows, columns, columns])
    result = wd.detect(both, k="many", resolution=1, previous=wd.detect(rows, k="many"))
    assert result.run["previous"]["appeared"] == list(range(8))
