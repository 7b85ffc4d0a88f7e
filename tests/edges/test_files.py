"""Finding the files, and reading many small ones."""

import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, held, read_here, weights_of, write
from tests.services import LOOPBACK
from wdcmm_dask.edges import filters, formats


def test_like_names_in_two_archives_are_two_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for last in (3, 4):
        for name, row in (("a", "1,2"), ("b", f"2,{last}")):
            with zipfile.ZipFile(f"{name}.zip", "w") as archive:
                archive.writestr("e.csv", f"u,v\n{row}\n")
        urls = ["zip://e.csv::a.zip", "zip://e.csv::b.zip", "zip://*.csv::b.zip"]
        assert weights_of(read_here(urls)) == {(1, 2): 1, (2, last): 1}


def test_a_signed_url_on_a_server_that_refuses_all_else(tmp_path):
    refused = []

    class Signed(SimpleHTTPRequestHandler):
        def send_head(self):
            if self.path in ("/in/e.parquet?sig=secret", "/in/e.csv?sig=secret"):
                return super().send_head()
            refused.append(self.path)
            return self.send_error(403)

        def log_message(self, *_):
            pass

    write(tmp_path / "in" / "e.parquet", TWO_TRIANGLES)
    pd.DataFrame(TWO_TRIANGLES).to_csv(tmp_path / "in" / "e.csv", index=False)
    with ThreadingHTTPServer((LOOPBACK, 0), partial(Signed, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        root = f"http://{LOOPBACK}:{server.server_port}/in"
        try:
            for name in ("e.parquet", "e.csv"):
                graph = read_here(f"{root}/{name}?sig=secret")
                assert (graph.edges, graph.input["paths"], refused) == (7, [f"{root}/{name}"], [])
            with pytest.raises(wd.InputError, match=r"e\.csv.*has not expired"):
                read_here(f"{root}/e.csv?sig=stale")
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("*", [0, 1, 2]), ("*.parquet", [0]), ("**/*.parquet", [0, 1, 2]), ("[ab]/*/?.parquet", [2])],
)
def test_globs(tmp_path, pattern, expected):
    for at, name in enumerate(["0.parquet", "a/1.parquet", "a/b/2.parquet", "a/_b/3.parquet"]):
        write(tmp_path / name, {"src": [-1], "dst": [at]})
    assert held(read_here(tmp_path / pattern))[0][1:] == expected


def test_a_folder_that_cannot_be_listed_is_not_passed_over(tmp_path, monkeypatch):
    from fsspec.implementations.local import LocalFileSystem

    def ls(system, path, listed=LocalFileSystem.ls, **options):
        if path.endswith("/b"):
            raise PermissionError(13, "Permission denied")
        return listed(system, path, **options)

    write(tmp_path / "a" / "e", TWO_TRIANGLES), write(tmp_path / "b" / "e", TWO_TRIANGLES)
    monkeypatch.setattr(LocalFileSystem, "ls", ls)
    for edges in (tmp_path, tmp_path / "*" / "e"):
        with pytest.raises(wd.InputError, match=r"Cannot list .*/b: Permission denied"):
            read_here(edges)


def test_links_are_followed_but_not_in_circles(tmp_path):
    write(tmp_path / "real" / "e", TWO_TRIANGLES)
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "link").symlink_to(tmp_path / "real")
    (tmp_path / "real" / "back").symlink_to(tmp_path / "in")
    assert read_here(tmp_path / "in").input["rows"] == 7


@pytest.mark.parametrize("form", ["parquet", "csv", "bare csv"])
def test_small_files_that_are_alike_are_examined_and_checked_together(tmp_path, monkeypatch, form):
    frame = pd.DataFrame({"u": range(1000, 1200), "v": 7, "weight": np.arange(200) + 0.5})

    def save():
        for at in range(0, 200, 10):
            part, path = frame[at : at + 10], tmp_path / f"{at:03}"
            if form == "parquet":
                part.to_parquet(path)
            else:
                part.to_csv(path, index=False, header=form == "csv")

    calls = []
    for module, name in ((filters, "apply"), (formats, "find_layout")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, real=real: calls.append(1) or real(*args))
    save()
    assert weights_of(read_here(tmp_path)) == {(7, 1000 + at): at + 0.5 for at in range(200)}
    assert len(calls) <= 4
    frame.loc[135, "weight"] = np.inf
    save()
    with pytest.raises(wd.InputError, match=r"1 row has .* in .*/130, column"):
        read_here(tmp_path)


@pytest.mark.parametrize("attributes", [{}, {"weight": 2.5}, {"weight": 2.5, "kind": "a b"}])
def test_the_edge_list_of_networkx_is_named(tmp_path, attributes):
    nx.write_edgelist(nx.Graph([(*pair, attributes) for pair in ("ab", "bc")]), tmp_path / "e")
    with pytest.raises(wd.InputError, match=r"NetworkX's edge list.*write_weighted_edgelist"):
        read_here(tmp_path / "e")


def test_matrix_market_of_unsigned_integers(tmp_path):
    scipy.io.mmwrite(tmp_path / "e.mtx", sp.coo_array(np.array([[0, 3], [3, 0]], np.uint64)))
    assert "unsigned-integer" in (tmp_path / "e.mtx").read_text()
    assert weights_of(read_here(tmp_path / "e.mtx")) == {(1, 2): 3}


def test_a_small_file_that_is_unlike_those_before_it_is_read_as_it_is(tmp_path):
    for at in range(4):
        write(tmp_path / f"{at}.parquet", {"u": [0], "v": [at + 1], "weight": [2]})
    write(tmp_path / "1.parquet", {"weight": [3.0], "target": [7], "source": [8]})
    write(tmp_path / "3.parquet", {"other": []})
    assert weights_of(read_here(tmp_path)) == {(0, 1): 2, (7, 8): 3, (0, 3): 2}
    write(tmp_path / "1.parquet", {"u": [7], "v": [8]})
    with pytest.raises(wd.InputError, match=r"parquet has the weight .*1\.parquet has none"):
        read_here(tmp_path)
