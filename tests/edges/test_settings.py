"""Every setting for a table's store is passed on, or the run is refused by its name."""

import os
import re
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import certifi
import fsspec
import pytest
from deltalake import write_deltalake
from fsspec.registry import _registry

import wdcmm_dask as wd
from tests.edges.test_logged import iceberg_table, leaves, star
from tests.helpers import TWO_TRIANGLES, write
from tests.services import LOOPBACK
from tests.storage import fakes
from wdcmm_dask.cli import main
from wdcmm_dask.storage.delta_settings import storage_options
from wdcmm_dask.storage.place import Place

ON_AZURE = "abfss://lake@account.dfs.core.windows.net"


@pytest.fixture
def front(s3):
    """A second address of the S3 server, which notes the headers of each request."""
    seen, behind = [], os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")

    class Front(BaseHTTPRequestHandler):
        def forward(self):
            seen.append(self.headers)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            connection = HTTPConnection(behind)
            connection.request(self.command, self.path, body, dict(self.headers))
            answer = connection.getresponse()
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer.read())
            connection.close()

        do_GET = do_HEAD = forward

    with ThreadingHTTPServer((LOOPBACK, 0), Front) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield SimpleNamespace(url=f"http://{LOOPBACK}:{server.server_port}", seen=seen)
        server.shutdown()


def keys_in(requests):
    return {re.search(r"Credential=([\w-]+)", each["Authorization"])[1] for each in requests}


@pytest.mark.parametrize("by", ["profile", "client_kwargs"])
def test_delta_is_read_as_the_user_that_fsspec_names(bucket, front, tmp_path, monkeypatch, by):
    write_deltalake(f"{bucket}/t", star([0]), storage_options={"aws_allow_http": "true"})
    keys = {"aws_access_key_id": "team", "aws_secret_access_key": "dummy"}
    lines = ["[profile team]", *(f"{name} = {value}" for name, value in keys.items())]
    (tmp_path / "config").write_text("\n".join(lines))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    settings = {by: "team" if by == "profile" else keys, "requester_pays": True}
    monkeypatch.setitem(fsspec.config.conf, "s3", settings | {"endpoint_url": front.url})
    assert leaves(f"{bucket}/t") == [0]
    assert len({each["User-Agent"].partition("/")[0] for each in front.seen}) == 2
    assert keys_in(front.seen) == {"team"}
    assert {each["x-amz-request-payer"] for each in front.seen} == {"requester"}


def test_a_delta_export_is_encrypted_as_fsspec_says(s3, bucket, tmp_path, monkeypatch):
    wd.detect(write(tmp_path / "e", TWO_TRIANGLES), out=tmp_path / "out")
    encryption = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "the-key"}
    monkeypatch.setitem(fsspec.config.conf, "s3", {"s3_additional_kwargs": encryption})
    assert main(["export", str(tmp_path / "out"), f"{bucket}/t", "--format", "delta"]) == 0
    paths = [path.partition("/") for path in s3.find(f"{bucket}/t")]
    assert len(paths) >= 2
    for name, _, key in paths:
        assert encryption.items() <= s3.call_s3("head_object", Bucket=name, Key=key).items()


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"s3_additional_kwargs": {"ACL": "private"}}, "s3_additional_kwargs.ACL"),
        ({"client_kwargs": {"verify": certifi.where()}}, "client_kwargs.verify"),
        ({"config_kwargs": {"user_agent_extra": "team"}}, "config_kwargs.user_agent_extra"),
    ],
)
def test_a_setting_that_deltalake_lacks_is_named(bucket, monkeypatch, settings, name):
    write_deltalake(f"{bucket}/t", star([0]), storage_options={"aws_allow_http": "true"})
    monkeypatch.setitem(fsspec.config.conf, "s3", settings | {"default_block_size": 1 << 23})
    with pytest.raises(wd.InputError, match=f"the fsspec setting {name} to the Delta table"):
        leaves(f"{bucket}/t")


def test_the_options_for_azure_and_google(monkeypatch):
    monkeypatch.setitem(_registry, "abfss", fakes.Azure)
    monkeypatch.setitem(_registry, "gs", fakes.OldGcs)
    text = "DefaultEndpointsProtocol=https;AccountKey=a2V5==;EndpointSuffix=core.windows.net"
    assert storage_options(Place.at(f"{ON_AZURE}/t", connection_string=text)) == {
        "azure_storage_account_name": "account",
        "azure_storage_account_key": "a2V5==",
    }
    assert storage_options(Place.at("gs://b/t", token="anon")) == {"google_skip_signature": "true"}
    for url, name, value in [
        (ON_AZURE, "credential", "secret"),
        (ON_AZURE, "connection_string", "AccountKey=secret;EndpointSuffix=core.chinacloudapi.cn"),
        ("gs://b", "token", "secret"),
        ("gs://b", "requester_pays", True),
    ]:
        with pytest.raises(wd.InputError, match=f"setting {name}") as refusal:
            storage_options(Place.at(f"{url}/t", **{name: value}))
        assert "secret" not in str(refusal.value)


def test_iceberg_is_read_as_the_user_that_the_catalog_names(bucket, front, monkeypatch):
    (table := iceberg_table(bucket, star([0]))).append(star([0, 1]))
    table.io.properties |= {"s3.access-key-id": "vended", "s3.secret-access-key": "dummy"}
    table.io.properties |= {"s3.session-token-expires-at-ms": "1", "s3.region": "eu-west-1"}
    del table.io.properties["s3.endpoint"]
    monkeypatch.setitem(fsspec.config.conf, "s3", {"client_kwargs": {"endpoint_url": front.url}})
    assert leaves(table) == [0, 1]
    assert keys_in(front.seen) == {"vended"}


@pytest.mark.parametrize("name", ["s3.signer", "s3.role-arn", "client.role-arn", "s3.unheard-of"])
def test_a_setting_of_a_catalog_that_cannot_be_applied_is_named(bucket, name):
    (table := iceberg_table(bucket, star([0]))).append(star([0]))
    table.io.properties[name] = "S3V4RestSigner"
    with pytest.raises(wd.InputError, match=f"catalog sets {name}, which cannot be applied"):
        leaves(table)


class Guarded(fakes.Azure):
    def cat_file(self, path, *span, **options):
        if self.storage_options.get("sas_token") != "signed":
            raise PermissionError(path)
        return super().cat_file(path, *span, **options)


def test_a_catalogs_signature_opens_every_file_on_azure(monkeypatch):
    monkeypatch.setitem(_registry, "abfss", Guarded)
    monkeypatch.setattr("pyiceberg.io.fsspec.FsspecFileIO.get_fs", lambda *_: fakes.Azure())
    (table := iceberg_table(ON_AZURE, star([0]))).append(star([0, 1]))
    with pytest.raises(wd.InputError, match="Cannot read"):
        leaves(table)
    table.io.properties["adls.sas-token.other.dfs.core.windows.net"] = "another"
    table.io.properties["adls.sas-token.account.dfs.core.windows.net"] = "signed"
    assert leaves(table) == [0, 1]
