"""A pinned file gives the bytes that it had, or an error that names it."""

import ntpath
import os
import random
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from tests.storage.test_stores import put
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.pieces import reading
from wdcmm_dask.storage import pinned
from wdcmm_dask.storage.place import Place

FIRST, SECOND = (random.Random(seed).randbytes(200_000) for seed in range(2))


def pin(location):
    place = Place.at(location)
    return File(place, place.parent.entries()[place.name], None).pinned().place


def by_range(file):
    return reading(file, "bytes", lambda: file.fetch(70_000, 150_000))


def by_stream(file):
    def read():
        with file.open() as stream:
            stream.seek(70_000)
            return stream.read(80_000)

    return reading(file, "bytes", read)


@pytest.fixture(params=["settled", "just written"])
def age(request, monkeypatch):
    monkeypatch.setattr(pinned, "SETTLING_SECONDS", -1 if request.param == "settled" else 1e9)


@pytest.mark.parametrize(
    "change", [SECOND, FIRST[:100_000], b"", None], ids=lambda each: each and len(each)
)
def test_a_change_on_any_store(lake, change):
    put(location := f"{lake}/edges", FIRST)
    file = pin(location)
    assert by_range(file) == by_stream(file) == FIRST[70_000:150_000]
    Place.at(location).remove() if change is None else put(location, change)
    for read in (by_range, by_stream):
        with pytest.raises(wd.InputError, match="/edges"):
            read(file)


@pytest.mark.parametrize("how", ["in place", "by rename", "by link"])
def test_a_change_that_keeps_the_size_and_the_time(tmp_path, age, how):
    for name, content in (("first", FIRST), ("second", SECOND)):
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, ns=(10**18, 10**18))
        time.sleep(0.02)  # The file system's clock ticks every few milliseconds.
    (link := tmp_path / "link").symlink_to("first")
    file = File(place := Place.at(link), place.info(), None).pinned().place
    if how == "in place":
        link.write_bytes(SECOND)
        os.utime(link, ns=(10**18, 10**18))
    elif how == "by rename":
        os.replace(tmp_path / "second", tmp_path / "first")
    else:
        link.unlink(), link.symlink_to("second")
    for read in (by_range, by_stream):
        with pytest.raises(wd.InputError, match="link changed while"):
            read(file)


def test_another_hosts_copy_needs_the_same_time(tmp_path, monkeypatch):
    monkeypatch.setattr(pinned, "SETTLING_SECONDS", -1)
    (path := tmp_path / "edges").write_bytes(FIRST)
    file, times = pin(path), path.stat()
    monkeypatch.setattr("socket.gethostname", lambda: "other")
    os.utime(path, (1, 1))
    with pytest.raises(wd.InputError, match="each have a copy"):
        by_range(file)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert by_range(file) == FIRST[70_000:150_000]


def test_a_change_between_the_listing_and_the_pin(tmp_path, age):
    (path := tmp_path / "edges").write_bytes(FIRST)
    listed = Place.at(path).info()
    os.utime(path, (1, 1))
    with pytest.raises(wd.InputError, match="edges changed while"):
        File(Place.at(path), listed, None).pinned()


@given(start=st.integers(0, 200_010), length=st.integers(0, 140_000))
def test_any_range_of_a_file_without_a_version(start, length):
    put("memory://pinned/edges", FIRST)
    file = File(Place.at("memory://pinned/edges"), {"size": len(FIRST)}, None).pinned().place
    assert file.fetch(start, start + length) == FIRST[start : start + length]


def test_a_damaged_page_of_the_edges_is_refused(tmp_path):
    edges = write(tmp_path / "e", TWO_TRIANGLES, write_page_checksum=True, compression=None)
    edges.write_bytes(edges.read_bytes().replace(b"\x01\x00\x00\x00d", b"\x01\x00\x00\x00a", 1))
    with pytest.raises(wd.InputError, match=r"/e as Parquet.*checksum"):
        wd.detect(edges)


def test_the_paths_of_windows(tmp_path, monkeypatch):
    store = Place.at(tmp_path).store
    partition, folders = Place(store, r"C:\lake\t\day=1"), []
    monkeypatch.setattr(os.path, "realpath", ntpath.normpath)
    monkeypatch.setattr(os.path, "normcase", ntpath.normcase)
    place = partition.resolved
    while place := place.parent:
        folders.append(place.path)
    assert folders == ["C:/lake/t", "C:/lake", "C:/"]
    assert partition.names_below(Place(store, r"c:\LAKE")) == ["t", "day=1"]
    assert partition.names_below(Place(store, r"C:\lake\t\day")) is None
    assert Place(store, r"\\server\share\t").parent.path == "//server/share"


def test_out_inside_the_input_is_seen_through_a_link(tmp_path):
    write(tmp_path / "edges" / "part", TWO_TRIANGLES)
    (tmp_path / "link").symlink_to("edges")
    with pytest.raises(wd.InputError, match="lies inside the input"):
        wd.detect(tmp_path / "link", out=tmp_path / "edges" / "out")
