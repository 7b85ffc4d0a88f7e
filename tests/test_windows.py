"""Windows of time, against the same nights run one by one."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from tests.services import until
from wdcmm_dask.cli import main

DAYS = ["2026-01-01", "2026-01-03", "2026-01-05"]


def events(days=6, nodes=300):
    edges, _ = wd.generate(nodes=nodes, k=3, degree=90)
    seconds = np.random.default_rng(0).integers(3600, days * 86_400, len(edges))
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(seconds, "s")
    return edges.assign(time=times).sort_values("time", ignore_index=True)


@pytest.fixture(scope="module")
def nights():
    table, found = events(), [None]
    for start in pd.to_datetime(DAYS):
        own = table[table["time"].between(start, start + pd.Timedelta("2D"), "left")]
        found.append(wd.detect(own, previous=found[-1] or "", warm_start=True))
    return dict(zip(DAYS, found[1:], strict=True))


def assert_same(results, nights):
    assert list(results) == list(nights)
    for name, result in results.items():
        assert result.to_pandas().equals(nights[name].to_pandas())
        assert result.communities.equals(nights[name].communities)


def seconds(times):
    return times.astype("datetime64[s]").astype(int)


FORMS = {
    "nanoseconds": lambda times: times.astype("datetime64[ns]"),
    "milliseconds": lambda times: times.astype("datetime64[ms]"),
    "zoned": lambda times: times.dt.tz_localize("America/New_York"),
    "dates": lambda times: times.dt.date,
    "text": lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%S"),
    "text with offsets": lambda t: (t + pd.Timedelta("9h")).dt.strftime("%Y-%m-%d %H:%M:%S+09:00"),
    "unix": seconds,
    "unix floats": lambda times: seconds(times) + 0.5,
    "unix milliseconds": lambda times: 1000 * seconds(times),
    "numbered days": lambda times: times.dt.strftime("%Y%m%d").astype(int),
}


@pytest.mark.sampled
@pytest.mark.parametrize("holder", ["parquet", "csv", "frame"])
@pytest.mark.parametrize("form", FORMS)
def test_windows_are_the_nights_one_by_one(nights, tmp_path, form, holder):
    edges = table = events().assign(time=lambda own: FORMS[form](own["time"]))
    if holder == "parquet":
        table.to_parquet(edges := tmp_path / "events.parquet", row_group_size=200)
    elif holder == "csv" and form != "zoned":
        table.to_csv(edges := tmp_path / "events.csv", index=False)
    results = wd.detect_windows(edges, time="time", window="2d")
    assert_same(results, nights)
    if holder == "parquet":
        most = 0.75 if "offsets" in form else 0.4
        assert all(each.run["input"]["rows"] < most * len(table) for each in results.values())


def test_only_a_windows_partitions_are_read(nights, tmp_path, client_or_threads):
    table = events()
    table = table.assign(day=table.pop("time").dt.strftime("%Y-%m-%d"))
    table.to_parquet(tmp_path, partition_cols=["day"])
    results = wd.detect_windows(tmp_path, time="day", window="2d", client=client_or_threads)
    assert_same(results, nights)
    assert sum(each.run["input"]["rows"] for each in results.values()) == len(table)


def test_results_outlive_the_workers_that_were_started_for_them(nights):
    assert_same(wd.detect_windows(events(), time="time", window="2d", workers=1), nights)


def test_a_step_slides_the_window():
    table = events(days=2)
    results = wd.detect_windows(table, time="time", window="1d", step="12h", method="scd", k=3)
    assert list(results) == ["2026-01-01T000000", "2026-01-01T120000", "2026-01-02T000000"]
    for name, result in results.items():
        start, read = pd.Timestamp(name), result.run["input"]
        inside = table["time"].between(start, start + pd.Timedelta("1D"), "left")
        assert read["rows"] - read["dropped"]["filtered"] == inside.sum()


@pytest.mark.parametrize("window", ["30min", "1d"])
def test_no_row_is_lost_where_the_clock_goes_back(tmp_path, window):
    table = events()
    times = pd.date_range("2026-10-24 23:00", "2026-10-25 01:24", len(table), tz="UTC")
    table.assign(time=times.tz_convert("Europe/Berlin")).to_parquet(edges := tmp_path / "e.parquet")
    results = wd.detect_windows(edges, time="time", window=window, k=3)
    reads = [each.run["input"] for each in results.values()]
    assert sum(read["rows"] - read["dropped"]["filtered"] for read in reads) == len(table)
    assert len(results) == (1 if window == "1d" else 5)


def test_a_layer_with_a_weight_may_begin_late():
    table = events().assign(sort=lambda own: np.where(own.index > 0.9 * len(own), "late", "early"))
    options = {"time": "time", "window": "2d", "layer": "sort"}
    *_, last = wd.detect_windows(table, layer_weight={"late": 0.5}, **options).values()
    assert [each["weight"] for each in last.run["layers"]] == [1, 0.5]
    with pytest.raises(wd.InputError, match="unknown layer 'lat'"):
        wd.detect_windows(table, layer_weight={"lat": 0.5}, **options)


def test_windows_of_an_earlier_run_are_named(tmp_path):
    wd.detect_windows(table := events(days=2), time="time", window="1d", out=tmp_path)
    with pytest.warns(wd.ResultWarning, match="also holds 2026-01-02,"):
        wd.detect_windows(table, time="time", window="2d", out=tmp_path, overwrite=True)


def parts_in(folder):
    return {
        file.parent.name: json.loads(file.read_text())["parts"]
        for file in folder.glob("*/run.json")
    }


def test_a_killed_run_goes_on_from_the_last_whole_window(nights, tmp_path):
    events().to_parquet(edges := tmp_path / "events.parquet")
    out = tmp_path / "out"
    command = ["detect", str(edges), "--time", "time", "--window", "2d", "--out", str(out)]
    with subprocess.Popen([sys.executable, "-m", "wdcmm_dask", *command, "--quiet"]) as process:
        until(lambda: (out / DAYS[0] / "run.json").exists())
        os.kill(process.pid, signal.SIGKILL)
    finished = parts_in(out)
    assert main(command) == 0
    assert finished.items() <= parts_in(out).items()
    assert_same({name: wd.load(out / name) for name in DAYS}, nights)
    history = pq.read_table(out / "history.parquet").to_pandas()
    assert history["lineage"].tolist() == wd.history(nights)["lineage"].tolist()
    assert history["run"].unique().tolist() == DAYS


def test_a_window_is_replaced_only_when_asked_and_only_if_it_differs(anywhere):
    table, options = events(), {"time": "time", "window": "2d", "out": anywhere}

    def parts(edges, **more):
        return [each.run["parts"] for each in wd.detect_windows(edges, **options | more).values()]

    before = parts(table[:-500])
    with pytest.raises(wd.InputError, match=r"window 2026-01-05: .* has changed.*overwrite"):
        parts(table)
    with pytest.raises(wd.InputError, match=r"window 2026-01-01: .* differs in `seed`"):
        parts(table[:-500], seed=1)
    assert parts(table[:-500]) == before
    after = parts(table, overwrite=True)
    assert [old == new for old, new in zip(before, after, strict=True)] == [True, True, False]
    assert not any(each in after for each in parts(table[100:], overwrite=True))


@pytest.mark.parametrize("change", [{"label": "town"}, {"describe": "town"}, {"name": "Bea"}])
def test_a_window_is_not_kept_with_other_names(tmp_path, change):
    def run(name="Ann", label="name", **more):
        nodes = pd.DataFrame({"node": range(300), "name": name, "town": "Oslo"})
        options = {"time": "time", "window": "1d", "nodes": nodes, "label": label, "out": tmp_path}
        return wd.detect_windows(events(days=2), **options, **more).popitem()[1]

    assert run().run == run().run
    with pytest.raises(wd.InputError, match="names or descriptions differ"):
        run(**change)
    last = run(**change, overwrite=True)
    assert last.to_pandas()["label"][0] == change.get(
        "name", "Oslo" if "label" in change else "Ann"
    )
    assert ("description" in last.communities) == ("describe" in change)


def test_empty_windows_are_named_and_passed_over():
    table = events()
    table = table[~table["time"].dt.day.isin([2, 3])]
    with pytest.warns(wd.ResultWarning, match="2026-01-02 has no rows, nor have the next 1"):
        results = wd.detect_windows(table, time="time", window="1d")
    assert [name[-1] for name in results] == ["1", "4", "5", "6"]


def test_the_finished_windows_stay_when_one_fails(tmp_path):
    table = events()
    table.loc[len(table) - 1, "weight"] = np.nan
    with pytest.raises(wd.InputError, match=r"window 2026-01-05: .* are finished, and stay"):
        wd.detect_windows(table, time="time", window="2d", out=tmp_path)
    assert sorted(parts_in(tmp_path)) == DAYS[:2]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (None, {"window": "7"}, "as in 12h or 7d"),
        (None, {"step": "0d"}, "above 0"),
        (None, {"time": "when"}, "no column 'when'. Set `time`"),
        (None, {"layer_weight": {"a": 1}}, "unknown layer 'a'"),
        (["01/02/2026", "01/03/2026"], {}, "such as '01/02/2026'"),
        (["2026-01-02", ""], {}, "1 of the rows have no time"),
        ([2026032714, 2026032815], {}, "may be dates or Unix times"),
        ([0, 30], {}, "first window of 1970"),
        ([1_767_225_600, 1_767_225_600_000], {}, "no Unix times of one unit"),
    ],
)
def test_refusals(times, options, message):
    table = pd.DataFrame({"source": [1, 2], "target": [2, 3], "time": times or "2026-01-01"})
    with pytest.raises(wd.InputError, match=message):
        wd.detect_windows(table, **{"time": "time", "window": "1d"} | options)


@pytest.mark.parametrize("weights", [None, [1, 0.3, -0.3]])
def test_the_weeks_of_a_real_game_keep_their_alliances(graphs, weights):
    names = [f"travian-{name}" for name in ("messages", "trades", "attacks")]
    files = [graphs / "events" / f"{name}.parquet" for name in names]
    options = {"layer": "input", "layer_weight": weights and dict(zip(names, weights, strict=True))}
    results = wd.detect_windows(files, time="time", window="7d", **options)
    messages = pd.read_parquet(files[0])
    truth, scores = pd.read_parquet(graphs / "events/travian.daily-truth.parquet"), []
    for name in list(results)[:4]:
        start = pd.Timestamp(name).timestamp()
        active = messages[messages["time"].between(start, start + 7 * 86_400, "left")]
        known = truth[
            (truth["time"] == start + 6 * 86_400)
            & truth["node"].isin({*active["src"], *active["dst"]})
        ]
        scores.append(wd.score(results[name], known[["node", "community"]])["weighted_f1"])
    assert np.mean(scores) > 0.77
