"""An Iceberg table is what its catalog says. Its folder is read only by a version hint."""

import os
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.transforms import BucketTransform, DayTransform, MonthTransform, TruncateTransform
from pyiceberg.types import DoubleType, LongType

import wdcmm_dask as wd
from tests.edges.test_logged import leaves, star
from tests.helpers import read_here, write
from wdcmm_dask.cli import main
from wdcmm_dask.edges.discovery import as_location, find_files
from wdcmm_dask.edges.filters import Filter

URL = "iceberg://lake/graphs.edges"
IN_DOUBT = "iceberg://CATALOG/NAMESPACE.TABLE"


@pytest.fixture
def catalog(tmp_path, monkeypatch):
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", uri := f"sqlite:///{tmp_path}/catalog.db")
    with SqlCatalog("lake", uri=uri, warehouse=str(tmp_path)) as catalog:
        catalog.create_namespace("graphs")
        yield catalog


@pytest.fixture
def create(catalog, tmp_path):
    def created(rows, location=tmp_path / "t", **properties):
        table = catalog.create_table(
            "graphs.edges", rows.schema, str(location), properties=properties
        )
        table.append(rows)
        return table

    return created


def test_by_name_and_as_an_object(create, processes, tmp_path):
    (table := create(star(range(4)))).delete("dst = 1")
    assert leaves(URL, processes) == leaves(table) == leaves([table, URL]) == [0, 2, 3]
    assert read_here(table).input["paths"] == [URL]
    assert read_here(URL).warnings == []
    command = ["detect", URL, "--k", "many", "--overwrite", "--out", str(tmp_path / "out")]
    for resumed in ([], ["load", "fit"], []):
        assert main([*command, "--checkpoint", str(tmp_path / "kept")]) == 0
        assert wd.load(tmp_path / "out").run["resumed"] == resumed
        table.append(star([7])) if resumed else None


def test_a_table_may_be_the_truth(create):
    create(pa.table({"node": [0, 1, 2, 3], "community": [0, 0, 1, 1]}))
    assert wd.modularity(pa.table({"src": [0, 2], "dst": [1, 3]}), URL) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("iceberg://lake/edges", "names no table"),
        ("iceberg://pond/graphs.edges", "knows no catalog for .*pond.*; it knows 'lake'"),
        ("iceberg://lake/graphs.absent", "Cannot load .*graphs.absent"),
    ],
)
def test_a_name_that_leads_nowhere(catalog, url, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(url)


def test_the_catalog_says_how_to_reach_the_store(catalog, create, bucket, monkeypatch, processes):
    catalog.properties["s3.endpoint"] = endpoint = os.environ["AWS_ENDPOINT_URL"]
    catalog.properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    create(star([0, 1]), f"{bucket}/t")
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__S3__ENDPOINT", endpoint)
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__PY_IO_IMPL", catalog.properties["py-io-impl"])
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    assert leaves(URL) == leaves(URL, processes) == [0, 1]


def assert_only_the_catalog_tells(folder, current):
    assert leaves(URL) == current
    with pytest.raises(wd.InputError, match=IN_DOUBT):
        leaves(folder)


def test_a_folder_without_a_version_hint_is_refused(create, tmp_path):
    create(star([0]))
    assert_only_the_catalog_tells(tmp_path / "t", [0])


def test_a_version_hint_must_name_the_newest_state(catalog, create, tmp_path):
    create(star([0])).append(star([1]))
    catalog.drop_table("graphs.edges")
    for number, file in enumerate(sorted(tmp_path.glob("t/metadata/*.json")), 1):
        last = file.rename(file.with_name(f"v{number}.metadata.json"))
    for hint in ("", "2", "4"):
        (last.parent / "version-hint.text").write_text(hint)
        with pytest.raises(wd.InputError, match="does not say which snapshot is current"):
            leaves(tmp_path / "t")
    (last.parent / "version-hint.text").write_text("3\n")
    assert leaves(tmp_path / "t") == [0, 1]
    catalog.register_table("graphs.edges", str(last)).overwrite(star([8, 9]))
    assert_only_the_catalog_tells(tmp_path / "t", [8, 9])


@pytest.mark.parametrize("where", ["elsewhere/metadata", "t/log"])
def test_a_table_whose_metadata_is_in_another_folder(create, tmp_path, where):
    table = create(star([0, 1]), **{"write.metadata.path": str(tmp_path / where)})
    table.overwrite(star([8, 9]))
    assert_only_the_catalog_tells(tmp_path / "t", [8, 9])
    assert leaves(table.metadata_location) == [8, 9]


def test_a_filter_on_a_column_whose_type_was_promoted(create):
    narrow = {"day": pa.array([1, 2], pa.int32()), "score": pa.array([1, 2], pa.float32())}
    table = create(star([0, 1], **narrow))
    with table.update_schema() as schema:
        schema.update_column("day", LongType()).update_column("score", DoubleType())
    table.append(star([2], day=[2**40], score=[3.0]))
    assert leaves(URL, filter="day>1") == leaves(URL, filter="score>1") == [1, 2]


@pytest.mark.parametrize("spelling", ["{}", "file:{}", "file://{}"])
def test_files_that_were_added_from_outside(create, tmp_path, spelling):
    table = create(star([0]), spelling.format(tmp_path / "t"))
    table.add_files([spelling.format(write(tmp_path / "outside" / "part.parquet", star([5])))])
    assert leaves(URL) == leaves(max(tmp_path.glob("t/metadata/*.json"))) == [0, 5]


@pytest.mark.parametrize(
    ("column", "transform", "condition", "files", "kept"),
    [
        ("ts", DayTransform(), "ts>=2026-01-20", 1, [19]),
        ("ts", DayTransform(), "TS<2026-01-02T06:00", 1, [0]),
        ("zoned", DayTransform(), "zoned<=2026-01-02T14:00+02:00", 2, [0, 1]),
        ("day", MonthTransform(), "day>2025-12-31", 1, list(range(20))),
        ("dst", TruncateTransform(5), "dst=7", 1, [7]),
        ("dst", TruncateTransform(5), "dst<1.5", 4, [0, 1]),
        ("name", BucketTransform(4), "name=n3", 1, [3]),
    ],
)
def test_a_filter_opens_only_the_files_that_the_log_admits(
    catalog, tmp_path, column, transform, condition, files, kept
):
    times = [datetime(2026, 1, 1, 12) + timedelta(days) for days in range(20)]
    rows = star(
        range(20),
        ts=times,
        zoned=[each.replace(tzinfo=UTC) for each in times],
        day=[date(2026, 1, 1 + days) for days in range(20)],
        name=[f"n{number}" for number in range(20)],
    )
    table = catalog.create_table("graphs.edges", rows.schema, str(tmp_path / "t"))
    with table.update_spec() as spec:
        spec.add_field(column, transform)
    table.append(rows)
    for given in (URL, table.metadata_location):
        assert len(find_files([as_location(given)], [Filter.parse(condition)])) == files
        assert leaves(given, filter=condition) == kept
