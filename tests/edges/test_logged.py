"""Tables whose log says which rows are data: Delta, Iceberg, Hudi and Spark's streaming output."""

import json
import os
import struct
import sys
import uuid
import zlib
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import (
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestWriterV2,
)
from pyiceberg.typedef import Record
from pyiceberg.types import LongType
from pyroaring import BitMap

import wdcmm_dask as wd
from tests.helpers import held, read_here, write
from wdcmm_dask.edges import parquet

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def star(leaves, **more):
    leaves = list(leaves)
    return pa.table({"src": [-1] * len(leaves), "dst": leaves, **more})


def leaves(edges, client=None, **options):
    options |= {"unweighted": True}
    graph = (
        wd.read_graph(edges, client=client, **options) if client else read_here(edges, **options)
    )
    ids, matrix = held(graph)
    assert matrix.max() == 1
    return ids[1:]


def actions_in(table):
    logs = sorted(table.glob("_delta_log/*.json"))
    return [json.loads(line) for log in logs for line in log.read_text().splitlines()]


def commit(table, *actions):
    version = len(list(table.glob("_delta_log/*.json")))
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def z85(content):
    words = struct.unpack(f">{-(-len(content) // 4)}I", content + bytes(-len(content) % 4))
    return "".join(Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def delete_rows(table, rows, inline):
    """Commit a deletion vector for the table's first file, as the Delta protocol lays it out."""
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(rows).serialize()
    vector = {"storageType": "i", "pathOrInlineDv": z85(bitmap)}
    if not inline:
        name = uuid.uuid4()
        framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
        (table / f"deletion_vector_{name}.bin").write_bytes(framed)
        vector = {"storageType": "u", "pathOrInlineDv": z85(name.bytes), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
    add = next(each["add"] for each in actions_in(table) if "add" in each)
    removal = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(table, {"remove": removal}, {"add": add | {"deletionVector": vector}})


def with_vectors(table, rows, **options):
    write_deltalake(table, rows, configuration={"delta.enableDeletionVectors": "true"}, **options)


@pytest.mark.parametrize("inline", [True, False])
def test_deletion_vectors(tmp_path, processes, inline):
    with_vectors(
        table := tmp_path / "my table", star(range(50), at=["a:%20 b"] * 50), partition_by="at"
    )
    assert leaves(table) == list(range(50))
    delete_rows(table, [0, 7, 8, 31], inline)
    expected = sorted(pa.table(DeltaTable(table).scan())["dst"].to_pylist())
    assert leaves(table, processes) == expected == sorted(set(range(50)) - {0, 7, 8, 31})


def test_deleted_rows_are_found_in_split_and_skipped_row_groups(tmp_path, monkeypatch):
    with_vectors(tmp_path, star(range(100)))
    (file,) = tmp_path.glob("*.parquet")
    pq.write_table(pq.read_table(file), file, row_group_size=30)
    delete_rows(tmp_path, gone := list(range(0, 90, 7)), inline=True)
    for rows in (11, 1000):
        monkeypatch.setattr(parquet, "CHUNK_ROWS", rows)
        assert leaves(tmp_path, filter="dst>40") == sorted(set(range(41, 100)) - set(gone))


def test_a_new_deletion_vector_is_a_new_input_and_binds_a_truth_too(tmp_path):
    with_vectors(table := tmp_path / "edges", star(range(5)))
    before = read_here(table).fingerprint
    delete_rows(table, [1], inline=True)
    assert read_here(table).fingerprint != before
    with_vectors(truth := tmp_path / "truth", pa.table({"node": [1, -1, 0], "community": [0] * 3}))
    delete_rows(truth, [0], inline=True)
    assert wd.modularity(table, truth) == pytest.approx(2 / 8 - (5 / 8) ** 2)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping_with_names_that_changed_places(tmp_path, processes, mode):
    rows = star(range(4), other=[7] * 4, day=[1, 1, 2, 10])
    write_deltalake(
        tmp_path, rows, partition_by="day", configuration={"delta.columnMapping.mode": mode}
    )
    assert not list(tmp_path.glob("day=*"))
    assert leaves(tmp_path, processes, filter="day>1") == [2, 3]
    metadata = next(each["metaData"] for each in actions_in(tmp_path) if "metaData" in each)
    schema = json.loads(metadata["schemaString"])
    schema["fields"][1]["name"], schema["fields"][2]["name"] = "other", "dst"
    commit(tmp_path, {"metaData": metadata | {"schemaString": json.dumps(schema)}})
    assert leaves(tmp_path, filter="other=3") == [7]


def test_the_mode_of_column_mapping_in_capitals(tmp_path):
    write_deltalake(tmp_path, star([0, 1]))
    metadata = next(each["metaData"] for each in actions_in(tmp_path) if "metaData" in each)
    metadata["configuration"] = {"delta.columnMapping.mode": "NONE"}
    commit(tmp_path, {"metaData": metadata})
    assert leaves(tmp_path) == [0, 1]


def test_a_change_in_the_log_alone_is_a_new_input(tmp_path):
    write_deltalake(tmp_path, star([0, 1], day=[1, 1], other_id=[2, 3]), partition_by="day")
    seen = [read_here(tmp_path).fingerprint, read_here(tmp_path).fingerprint]
    add = next(each["add"] for each in actions_in(tmp_path) if "add" in each)
    commit(tmp_path, {"add": add | {"partitionValues": {"day": "2"}}})
    seen.append(read_here(tmp_path).fingerprint)
    metadata = next(each["metaData"] for each in actions_in(tmp_path) if "metaData" in each)
    schema = metadata["schemaString"].replace('"other_id"', '"another_id"')
    commit(tmp_path, {"metaData": metadata | {"schemaString": schema}})
    seen.append(read_here(tmp_path).fingerprint)
    assert [seen.index(each) for each in seen] == [0, 0, 2, 3]


def test_a_delta_table_by_a_link_with_a_column_added_later(tmp_path):
    write_deltalake(table := tmp_path / "t", star([0]))
    write_deltalake(table, star([1, 2], kind=["a", "b"]), mode="append", schema_mode="merge")
    (tmp_path / "link").symlink_to(table)
    assert leaves(tmp_path / "link") == [0, 1, 2]
    assert leaves(tmp_path / "link", filter="kind!=a") == [2]


def test_deleted_rows_of_a_delta_table_stay_deleted(anywhere):
    options = {"aws_allow_http": "true"} if anywhere.startswith("s3") else None
    write_deltalake(table := f"{anywhere}/t", star(range(3)), storage_options=options)
    DeltaTable(table, storage_options=options).delete("dst = 0")
    assert leaves(table) == [1, 2]


def test_an_unknown_feature_of_delta_is_named(tmp_path):
    write_deltalake(tmp_path, star([0]))
    features = {"readerFeatures": ["timeTravelTwo"], "writerFeatures": ["timeTravelTwo"]}
    commit(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(wd.InputError, match="timeTravelTwo"):
        leaves(tmp_path)


def iceberg_table(warehouse, rows):
    options = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
    options["s3.endpoint"] = os.environ["AWS_ENDPOINT_URL"]
    catalog = SqlCatalog("test", uri="sqlite://", warehouse=str(warehouse), **options)
    catalog.create_namespace("lake")
    return catalog.create_table("lake.t", rows.schema, f"{warehouse}/t")


def test_an_iceberg_table_gives_its_current_snapshot(anywhere, processes):
    table = iceberg_table(anywhere, rows := star(range(4), day=[1, 1, 2, 2]))
    table.append(rows)
    first = table.metadata_location
    table.delete("dst = 1")
    with table.update_spec() as spec:
        spec.add_identity("day")
    with table.update_schema() as schema:
        schema.rename_column("dst", "target").rename_column("src", "source")
    with table.update_schema() as schema:
        schema.add_column("dst", LongType())
    table.append(pa.table({"source": [-1, -1], "target": [8, 9], "day": [2, 3], "dst": [5, 6]}))
    expected = sorted(table.scan().to_arrow()["target"].to_pylist())
    assert leaves(table.metadata_location, processes) == expected == [0, 2, 3, 8, 9]
    assert leaves(table, filter="day=2") == [2, 3, 8]
    assert leaves(table, filter="dst>5") == [9]
    assert leaves(first) == [0, 1, 2, 3]
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    assert leaves(table) == [0, 1, 2, 3]


def add_delete_file(table, content, monkeypatch):
    """pyiceberg writes none, so its writer of manifests is told that they list deletes."""
    data = next(iter(table.scan().plan_files())).file.file_path
    path = write(
        f"{table.location()}/data/gone.parquet", {"file_path": [data, data, "z"], "pos": [0, 2, 1]}
    )
    file = DataFile.from_args(
        content=content,
        file_path=path,
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=3,
        file_size_in_bytes=os.path.getsize(path),
    )
    with monkeypatch.context() as patch:
        patch.setattr(ManifestWriterV2, "content", lambda _: ManifestContent.DELETES)
        with table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(file)


def test_the_delete_files_of_iceberg_are_applied_or_named(tmp_path, monkeypatch):
    table = iceberg_table(tmp_path, star([0]))
    table.append(star(range(4)))
    add_delete_file(table, DataFileContent.POSITION_DELETES, monkeypatch)
    assert leaves(table) == table.scan().to_arrow()["dst"].to_pylist() == [1, 3]
    add_delete_file(table, DataFileContent.EQUALITY_DELETES, monkeypatch)
    with pytest.raises(wd.InputError, match="uses equality deletes"):
        leaves(table)


def test_an_iceberg_table_that_was_moved(tmp_path):
    as_iceberg(tmp_path / "t")
    assert leaves((tmp_path / "t").rename(tmp_path / "moved")) == [0]


def as_sink(table):
    files = [write(table / f"day={at % 2}" / f"part-{at}.parquet", star([at])) for at in range(4)]
    (table / "_spark_metadata").mkdir()
    for name, batch in {"0": [0], "9.compact": [0, 1], "10": [2], ".11.tmp": [3]}.items():
        entries = ({"path": f"hdfs://host{files[at]}", "action": "add"} for at in batch)
        (table / "_spark_metadata" / name).write_text("\n".join(["v1", *map(json.dumps, entries)]))


def test_a_streaming_table_gives_its_finished_batches(tmp_path):
    as_sink(tmp_path)
    assert leaves(tmp_path) == [0, 1, 2]
    assert leaves(tmp_path, filter="day=1") == [1]


def test_a_folder_above_a_streaming_table_does_not_rule_out_its_files(tmp_path):
    as_sink(table := tmp_path / "dst=9" / "t")
    assert leaves(table, filter="dst<2") == [0, 1]


def as_iceberg(table):
    """With the names and the version hint of a table that has no catalog."""
    iceberg_table(table.parent, star([0])).append(star([0]))
    for number, file in enumerate(sorted(table.glob("metadata/*.json")), 1):
        file.rename(file.with_name(f"v{number}.metadata.json"))
    (table / "metadata" / "version-hint.text").write_text("2")


def as_hudi(table):
    write(table / "2026" / "01" / "part.parquet", star([0]))
    (table / ".hoodie").mkdir()


TABLES = {
    "Delta": lambda table: write_deltalake(table, star([0], day=[1]), partition_by="day"),
    "Iceberg": as_iceberg,
    "Hudi": as_hudi,
    "Spark streaming": as_sink,
}


@pytest.mark.parametrize("kind", TABLES)
def test_no_path_reaches_a_tables_files_past_its_log(tmp_path, kind):
    TABLES[kind](table := tmp_path / "lake" / "t")
    file = next(table.rglob("*.parquet"))
    for name, target in (("file", file), ("folder", file.parent)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "link").symlink_to(target)
    globs = ["lake/*/*/*.parquet", "lake/t/*/*.parquet", "lake/**/*.parquet", "l*/t/*", "*/link"]
    paths = [file, file.parent, table.parent, "file", "folder", "file/link", *globs]
    for path in paths + [table] * (kind == "Hudi"):
        with pytest.raises(wd.InputError, match=f"lake/t is an? {kind} table, whose files include"):
            read_here(tmp_path / path)
    assert leaves(write(table / "_export" / "e", star([5]))) == [5]


@pytest.mark.parametrize(("kind", "package"), [("Delta", "deltalake"), ("Iceberg", "pyiceberg.io")])
def test_a_table_without_its_extra(tmp_path, monkeypatch, kind, package):
    TABLES[kind](tmp_path / "t")
    monkeypatch.delitem(sys.modules, "wdcmm_dask.edges.tables.iceberg_log", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(wd.InputError, match=f"`{kind.lower()}` extra"):
        read_here(tmp_path / "t")


def test_a_gap_in_a_streaming_log_is_named(tmp_path):
    as_sink(tmp_path)
    log = tmp_path / "_spark_metadata"
    (log / "10").rename(log / "11")
    with pytest.raises(wd.InputError, match="batch 10 is missing"):
        leaves(tmp_path)
    (log / "9.compact").rename(log / "2")
    (log / "11").rename(log / "3")
    with pytest.raises(wd.InputError, match="goes up to batch 3, but batch 1 is missing"):
        leaves(tmp_path)


@pytest.mark.parametrize("kind", ["Delta", "Iceberg", "Spark streaming", "Hudi"])
def test_an_empty_object_of_a_folders_name_only_marks_it(tmp_path, s3, bucket, kind):
    TABLES[kind](table := tmp_path / "t")
    write(table / "deleted.parquet", star([99]))
    for path in [table, *table.rglob("*")]:
        s3.pipe_file(
            f"{bucket}/{path.relative_to(tmp_path)}", b"" if path.is_dir() else path.read_bytes()
        )
    if kind == "Hudi":
        s3.pipe_file(f"{bucket}/t/.hoodie/hoodie.properties", b"")
        with pytest.raises(wd.InputError, match="is a Hudi table"):
            leaves(f"{bucket}/t")
        return
    assert leaves(f"{bucket}/t") == leaves(table)
    with pytest.raises(wd.InputError, match=f"is an? {kind} table"):
        leaves(f"{bucket}/t/deleted.parquet")


def test_an_object_and_a_folder_of_one_name_are_both_read(s3, bucket):
    write(f"{bucket}/e/part", star([0])), write(f"{bucket}/e/part/more", star([1]))
    write(f"{bucket}/e/day.parquet/part", star([2])), s3.pipe_file(f"{bucket}/e/day.parquet", b"")
    assert leaves(f"{bucket}/e") == [0, 1, 2]


@pytest.mark.parametrize("spelling", ["{}", "file:{}", "file://{}", "file://localhost{}"])
def test_a_shallow_clone_in_any_spelling(tmp_path, spelling):
    with_vectors(source := tmp_path / "the source", star(range(4)))
    with_vectors(clone := tmp_path / "clone", star([9]))
    add = next(each["add"] for each in actions_in(source) if "add" in each)
    add["path"] = spelling.format(quote(f"{source}/{add['path']}"))
    (log,) = clone.glob("_delta_log/*.json")
    kept = [each for each in actions_in(clone) if "add" not in each]
    log.write_text("\n".join(map(json.dumps, [*kept, {"add": add}])))
    assert leaves(clone) == [0, 1, 2, 3]
    delete_rows(clone, [1], inline=True)
    assert leaves(clone) == [0, 2, 3]


def test_a_shallow_clone_of_a_table_in_a_bucket(tmp_path, bucket):
    write(f"{bucket}/source/part.parquet", star([5, 6]))
    write_deltalake(tmp_path, star([0]))
    add = next(each["add"] for each in actions_in(tmp_path) if "add" in each)
    commit(tmp_path, {"add": add | {"path": f"s3a{bucket[2:]}/source/part.parquet"}})
    assert leaves(tmp_path) == [0, 5, 6]
