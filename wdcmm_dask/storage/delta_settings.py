"""Convert fsspec's settings for a store to the options of `deltalake`.

deltalake has clients of its own, which must reach the same place as the same user. So a setting
that they lack is refused by name.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

#: These settings only tune fsspec's requests. They cannot change the user, the place or the data.
_TUNING = re.compile(
    r"default_(block_size|fill_cache|cache_type)|block_?size|cache_(type|regions)|\w*timeout|"
    r"use_listings_cache|listings_expiry_time|max_(paths|concurrency)|fixed_upload_size|"
    r"local_expiry_check|version_aware|consistency|assume_container_exists|"
    r"config_kwargs\.(\w+_timeout|retries\..+|max_pool_connections)"
)
_S3 = {
    **dict.fromkeys(("key", "username", "client_kwargs.aws_access_key_id"), "aws_access_key_id"),
    **dict.fromkeys(
        ("secret", "password", "client_kwargs.aws_secret_access_key"), "aws_secret_access_key"
    ),
    **dict.fromkeys(("token", "client_kwargs.aws_session_token"), "aws_session_token"),
    **dict.fromkeys(("client_kwargs.region_name", "config_kwargs.region_name"), "aws_region"),
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
    "s3_additional_kwargs.ServerSideEncryption": "aws_server_side_encryption",
    "s3_additional_kwargs.SSEKMSKeyId": "aws_sse_kms_key_id",
    "s3_additional_kwargs.BucketKeyEnabled": "aws_sse_bucket_key_enabled",
}
_AZURE = ("account_name", "account_key", "sas_token", "client_id", "client_secret", "tenant_id")
_IN_CONNECTION_STRING = {
    "AccountName": "account_name",
    "AccountKey": "account_key",
    "SharedAccessSignature": "sas_token",
    "BlobEndpoint": "endpoint",
}
#: The parts of a connection string that say what deltalake assumes, or are for other services.
_USUAL_PARTS = re.compile(
    r"|DefaultEndpointsProtocol=https?|EndpointSuffix=core\.windows\.net|"
    r"(Queue|Table|File)Endpoint=.*"
)


def storage_options(root: Place) -> dict[str, str]:
    """Return deltalake's `storage_options` for the table at `root`."""
    if root.is_local:
        return {}
    system = root.store.system
    settings = _flatten(system.storage_options)
    unapplied = {name: value for name, value in settings if not _TUNING.fullmatch(name)}
    # Each converter removes from `unapplied` the settings that it has applied.
    convert = {"s3": _from_s3, "abfs": _from_azure, "az": _from_azure}
    convert |= {"gs": _from_gcs, "gcs": _from_gcs}
    options = convert.get(root.store.protocol, _from_other)(system, unapplied)
    if refused := sorted(name for name, value in unapplied.items() if value is not False):
        raise InputError(
            f"deltalake cannot apply the fsspec setting {', '.join(refused)} to the Delta table "
            f"{root}. Leave it out, or use plain Parquet there."
        )
    return {name: "true" if own is True else own for name, own in options.items() if own}


def _flatten(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if isinstance(value, dict) and name != "token":
            yield from _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value


def _from_other(system: Any, unapplied: dict[str, Any]) -> dict[str, Any]:
    """Return no options, since the table's URL already holds the host and the port."""
    for name in ("host", "port"):
        unapplied.pop(name, None)
    return {}


def _from_s3(system: Any, unapplied: dict[str, Any]) -> dict[str, Any]:
    options = {option: unapplied.pop(name) for name, option in _S3.items() if name in unapplied}
    if profile := unapplied.pop("profile", None):
        from botocore.session import Session

        session = Session(profile=profile)
        options.setdefault("aws_region", session.get_config_variable("region"))
        if not (options.get("aws_access_key_id") or options.get("aws_skip_signature")):
            keys = session.get_credentials().get_frozen_credentials()
            options["aws_access_key_id"] = keys.access_key
            options["aws_secret_access_key"] = keys.secret_key
            options["aws_session_token"] = keys.token
    # The client has found its endpoint in these settings, the environment or the profile.
    for name in ("endpoint_url", "use_ssl", "client_kwargs.endpoint_url", "client_kwargs.use_ssl"):
        unapplied.pop(name, None)
    endpoint = system.s3.meta.endpoint_url
    if not re.fullmatch(r"https://s3([.-][a-z]+(-[a-z]+)+-\d)?\.amazonaws\.com", endpoint):
        options |= {"aws_endpoint_url": endpoint, "aws_allow_http": endpoint.startswith("http:")}
    if isinstance(unapplied.get("client_kwargs.verify"), bool):
        options["allow_invalid_certificates"] = not unapplied.pop("client_kwargs.verify")
    for name, assumed in {"s3.addressing_style": "path", "signature_version": "s3v4"}.items():
        if unapplied.get(f"config_kwargs.{name}") == assumed:
            del unapplied[f"config_kwargs.{name}"]
    return options


def _from_azure(system: Any, unapplied: dict[str, Any]) -> dict[str, Any]:
    # The attributes also hold what adlfs has found in the environment.
    given = {
        name: unapplied.pop(name, None) or getattr(system, name, None)
        for name in (*_AZURE, "connection_string", "anon")
    }
    if host := unapplied.pop("account_host", None):
        given["endpoint"] = f"https://{host}"
    for part in (given.pop("connection_string") or "").split(";"):
        key, _, value = part.partition("=")
        if key in _IN_CONNECTION_STRING:
            given[_IN_CONNECTION_STRING[key]] = value
        elif not _USUAL_PARTS.fullmatch(part):
            unapplied[f"connection_string ({key})"] = value
    has_key = any(given[name] for name in ("account_key", "sas_token", "client_id"))
    options = {
        "azure_skip_signature": given.pop("anon") and not has_key,
        "azure_allow_http": str(given.get("endpoint")).startswith("http:"),
    }
    return options | {f"azure_storage_{name}": value for name, value in given.items()}


def _from_gcs(system: Any, unapplied: dict[str, Any]) -> dict[str, Any]:
    # The project matters only to `requester_pays`, which is refused.
    unapplied.pop("project", None)
    endpoint, token = unapplied.pop("endpoint_url", ""), unapplied.pop("token", "google_default")
    options = {"google_base_url": endpoint, "allow_http": endpoint.startswith("http:")}
    if token == "anon":
        options["google_skip_signature"] = True
    elif isinstance(token, dict) and token.get("type") == "service_account":
        options["google_service_account_key"] = json.dumps(token)
    elif isinstance(token, str) and os.path.isfile(token):
        options["google_application_credentials"] = token
    elif token != "google_default":
        unapplied["token"] = token
    return options
