"""Stores that unpack a file as they send it, hide a change, or forbid the folders above it."""

import gzip
import os
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from fsspec.registry import _registry

import wdcmm_dask as wd
from tests.helpers import read_here
from tests.services import LOOPBACK
from tests.storage import fakes
from tests.storage.test_stores import put

EDGES = 700
CSV = ("source,target\n" + "".join(f"{at},{at + 1}\n" for at in range(EDGES))).encode()
PACKED = gzip.compress(CSV)


class Web(BaseHTTPRequestHandler):
    """Serves `server.content`, under an ETag that stays, as one made of a size and a time can."""

    def do_GET(self):
        habit, content = self.server.habit, self.server.content
        packs = habit == "always" or (habit and "gzip" in self.headers["Accept-Encoding"])
        content = gzip.compress(content) if packs else content
        has_range = "Range" in self.headers and habit != "on the fly"
        self.send_response(206 if has_range else 200)
        if has_range:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            size, content = len(content), content[first : last + 1]
            self.send_header("Content-Range", f"bytes {first}-{first + len(content) - 1}/{size}")
        if packs:
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", len(content))
        self.send_header("ETag", '"size-time"')
        self.end_headers()
        self.wfile.write(content if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def web():
    with ThreadingHTTPServer((LOOPBACK, 0), Web) as server:
        server.habit, server.content = None, CSV
        server.url = f"http://{LOOPBACK}:{server.server_port}/e.csv"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("habit", ["on the fly", "from a packed copy"])
def test_a_web_server_that_packs_for_those_who_accept_it(web, habit):
    web.habit = habit
    assert read_here(web.url).edges == EDGES


def test_a_web_server_that_always_packs(web):
    web.habit = "always"
    with pytest.raises(wd.InputError, match=r"does not tell the size.*Download it"):
        read_here(web.url)


def test_a_packed_object_on_s3_is_read_whole(s3, bucket):
    s3.pipe_file(f"{bucket}/e.csv", PACKED, ContentEncoding="gzip")
    assert read_here(f"{bucket}/e.csv").edges == EDGES


class Unpacking(fakes.OldGcs):
    """It gives the unpacked bytes and the packed size, as gcsfs and adlfs do."""

    told = None

    def info(self, path, **options):
        return super().info(path, **options) | self.told | {"size": len(PACKED), "etag": "1"}


@pytest.mark.parametrize(
    "told", [{"contentEncoding": "gzip"}, {"content_settings": {"content_encoding": "gzip"}}]
)
def test_an_object_that_its_store_unpacks_is_refused(monkeypatch, told):
    monkeypatch.setattr(Unpacking, "told", told)
    monkeypatch.setitem(_registry, "gs", fakes.OldGcs)
    put("gs://packed/e.csv", CSV)
    monkeypatch.setitem(_registry, "gs", Unpacking)
    with pytest.raises(wd.InputError, match=r"e\.csv is stored with Content-Encoding: gzip"):
        read_here("gs://packed/e.csv")


class Scoped(fakes.OldGcs):
    def info(self, path, **options):
        if "/team" not in path:
            raise OSError(f"Forbidden: {path}\nThe caller has no storage.objects.list access.")
        return super().info(path, **options)


def test_credentials_for_one_folder_of_a_google_bucket(monkeypatch):
    monkeypatch.setitem(_registry, "gs", fakes.OldGcs)
    put("gs://scoped/team/e.csv", CSV)
    monkeypatch.setitem(_registry, "gs", Scoped)
    assert read_here("gs://scoped/team/e.csv").edges == read_here("gs://scoped/team").edges == EDGES
    with pytest.raises(wd.InputError, match="refused access"):
        read_here("gs://scoped/other/e.csv")


@pytest.mark.parametrize("store", ["disk", "link", "zip", "web", "sftp", "ftp"])
def test_a_checkpoint_sees_other_content_of_the_same_size_and_time(request, tmp_path, web, store):
    folder, url = tmp_path, str(tmp_path / "e.csv")
    if "ftp" in store:
        url = f"{request.getfixturevalue('served')(store)}/e.csv"
        (folder,) = tmp_path.parent.glob(f"{store}[0-9]")
    url = {"zip": f"zip://e.csv::{url}", "web": web.url}.get(store, url)

    def run(content):
        if content:
            web.content, file = content, folder / "e.csv"
            if store == "link":
                file.unlink(missing_ok=True)
                file.symlink_to(folder / str(hash(content)))
            if store == "zip":
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(zipfile.ZipInfo("e.csv"), content)
            else:
                file.write_bytes(content)
            os.utime(file, (1e9, 1e9))
        result = wd.detect(url, k=2, checkpoint=tmp_path / "kept")
        return result.run["resumed"], sorted("".join(sorted(each)) for each in result.to_sets())

    first = b"source,target\na,b\nb,c\nc,a\nc,d\nd,e\ne,f\nf,d\n"
    assert run(first) == ([], ["abc", "def"])
    assert run(None) == (["load", "fit"], ["abc", "def"])
    assert run(first.replace(b"b", b"x")) == ([], ["acx", "def"])


def test_a_checkpoint_on_sftp_is_its_owners_alone(served, tmp_path):
    (tmp_path / "e.csv").write_bytes(b"source,target\na,b\nb,c\nc,a\nc,d\nd,e\ne,f\nf,d\n")
    wd.detect(tmp_path / "e.csv", k=2, checkpoint=f"{served('sftp')}/private")
    stages = tmp_path.parent.glob("sftp[0-9]/private/*")
    assert {each.stat().st_mode & 0o777 for each in stages} == {0o700}
