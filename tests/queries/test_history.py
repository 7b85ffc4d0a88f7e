import warnings
from itertools import combinations

import pandas as pd
import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main

A, B, C, D, E = (list(range(at, at + 20)) for at in range(0, 100, 20))
#: D splits, A and B merge, C ends and E is born; then C's nodes come back.
NIGHTS = [A, B, C, D], [A, B, C, D[:12], D[12:]], [A + B, D[:12], D[12:], E], [A + B, C, E]


def cliques(groups):
    return pd.DataFrame([pair for group in groups for pair in combinations(group, 2)])


def chain(folder, **options):
    previous = ""
    for night, groups in enumerate(NIGHTS, 8):
        out = folder / f"night-{night}" / "result"
        yield (previous := wd.detect(cliques(groups), previous=previous, out=out, **options))


@pytest.mark.parametrize(
    "options", [{}, {"k": "many"}, {"k": "many", "warm_start": True}, {"levels": True}], ids=str
)
def test_each_birth_split_merge_and_end_is_shown(options, tmp_path):
    results = list(chain(tmp_path, **options))
    history = wd.history(sorted(tmp_path.glob("*/result")))
    assert history["run"].unique().tolist() == [f"night-{at}/result" for at in range(8, 12)]

    def lineage(night, node):
        own = results[night].to_pandas().set_index("node")["community"][node]
        return results[night].communities["lineage"][own]

    def event(night, of):
        (row,) = history[
            (history["run"] == f"night-{night + 8}/result") & (history["lineage"] == of)
        ].itertuples()
        return row.event, sorted(row.parents), row.members

    a, b, c, d = (lineage(0, group[0]) for group in (A, B, C, D))
    assert event(0, a) == ("birth", [], 20)
    assert event(1, a) == ("continue", [], 20)
    assert (event(1, d), event(1, lineage(1, D[-1]))) == (("split", [d], 12), ("split", [d], 8))
    assert event(2, joint := lineage(2, 0)) == ("merge", sorted([a, b]), 40)
    assert event(2, a + b - joint) == event(2, c) == ("end", [], 0)
    assert event(2, lineage(2, E[0]))[0] == event(3, lineage(3, C[0]))[0] == "birth"
    assert lineage(3, C[0]) not in (a, b, c, d)
    assert (history["community"].isna() == (history["event"] == "end")).all()
    for result in results if "levels" in options else ():
        assert result.tree["lineage"].is_unique


def test_two_branches_and_two_chains_share_no_new_lineage():
    first = wd.detect(cliques([A, B]), k="many")
    one, other = (wd.detect(cliques([A, B, new]), k="many", previous=first) for new in (C, D))
    again = wd.detect(cliques([C, D]), k="many")
    ids = [set(each.communities["lineage"]) for each in (first, one, other, again)]
    assert ids[1] & ids[2] == ids[0]
    assert not ids[3] & (ids[1] | ids[2])
    assert set(wd.detect(cliques([B, A]), k="many").communities["lineage"]) == ids[0]
    with pytest.raises(wd.InputError, match="was not made with"):
        wd.history([first, one, other])
    with pytest.raises(wd.InputError, match="same run"):
        wd.history([first, first])


def test_the_command_writes_csv_and_parquet(tmp_path, capsys):
    list(chain(tmp_path, k="many"))
    command = ["history", *map(str, tmp_path.glob("*/result")), "--out"]
    for name in ("h.csv", "h.parquet"):
        assert main([*command, f"{tmp_path}/{name}"]) == 0
    assert "night-10/result 2 1 0 1 2" in " ".join(capsys.readouterr().out.split())
    text, table = pd.read_csv(tmp_path / "h.csv"), pd.read_parquet(tmp_path / "h.parquet")
    assert text["lineage"].equals(table["lineage"])
    assert text["parents"].fillna("").tolist() == [" ".join(map(str, p)) for p in table["parents"]]
    assert main([*command, f"{tmp_path}/h.csv"]) == 2
    nights = [f"{tmp_path}/night-{at}/result" for at in (8, 10)]
    assert main(["history", *nights, "--out", f"{tmp_path}/gap.csv"]) == 2
    assert main([*command, f"{tmp_path}/night-8/result/run.json", "--overwrite"]) == 2


@pytest.mark.thorough
@pytest.mark.parametrize("warm_start", [True, False])
def test_no_lineage_comes_twice_in_24_nights_of_a_game(graphs, warm_start):
    layers = {"messages": 1, "trades": 1, "attacks": -1}
    events = pd.concat(
        pd.read_parquet(graphs / f"events/travian-{name}.parquet").assign(weight=sign)
        for name, sign in layers.items()
    )
    day, results, previous = (events["time"] - events["time"].min()) // 86_400, {}, ""
    for night in range(24):
        week = events[day.between(night, night + 6)].drop(columns="time")
        previous = results[night] = wd.detect(
            week, k="many", previous=previous, warm_start=warm_start
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        history = wd.history(results).astype({"run": int})
    assert set(history["event"]) == {"birth", "continue", "split", "merge", "end"}
    for _, life in history.groupby("lineage"):
        assert life["run"].diff().fillna(1).eq(1).all()
        assert life["event"].iloc[0] != "continue"
        assert not life["event"][:-1].eq("end").any()
        assert not life["event"][1:].eq("birth").any()
        assert life["event"].iloc[-1] == "end" or life["run"].iloc[-1] == 23
