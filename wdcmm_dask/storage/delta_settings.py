"""fsspec's settings for a store, as the options of `deltalake`, which has clients of its own.

Those must reach the same place as the same user, so a setting that they lack is refused by name.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

#: These tune fsspec's own requests, and cannot change who asks, where, or what is stored.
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
    if root.is_local:
        return {}
    system = root.store.system
    left = {name: own for name, own in _flat(system.storage_options) if not _TUNING.fullmatch(name)}
    # Each of these takes from `left` the settings that it has applied.
    take = {"s3": _s3, "abfs": _azure, "az": _azure, "gs": _google, "gcs": _google}
    options = take.get(root.store.protocol, _addressed)(system, left)
    if lacking := sorted(name for name, value in left.items() if value is not False):
        raise InputError(
            f"deltalake cannot apply the fsspec setting {', '.join(lacking)} to the Delta table "
            f"{root}. Leave it out, or use plain Parquet there."
        )
    return {name: "true" if own is True else own for name, own in options.items() if own}


def _flat(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if isinstance(value, dict) and name != "token":
            yield from _flat(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value


def _addressed(_: Any, left: dict[str, Any]) -> dict[str, Any]:
    """The table's URL holds the host and the port."""
    for name in ("host", "port"):
        left.pop(name, None)
    return {}


def _s3(system: Any, left: dict[str, Any]) -> dict[str, Any]:
    options = {option: left.pop(name) for name, option in _S3.items() if name in left}
    if profile := left.pop("profile", None):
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
        left.pop(name, None)
    endpoint = system.s3.meta.endpoint_url
    if not re.fullmatch(r"https://s3([.-][a-z]+(-[a-z]+)+-\d)?\.amazonaws\.com", endpoint):
        options |= {"aws_endpoint_url": endpoint, "aws_allow_http": endpoint.startswith("http:")}
    if isinstance(left.get("client_kwargs.verify"), bool):
        options["allow_invalid_certificates"] = not left.pop("client_kwargs.verify")
    for name, assumed in {"s3.addressing_style": "path", "signature_version": "s3v4"}.items():
        if left.get(f"config_kwargs.{name}") == assumed:
            del left[f"config_kwargs.{name}"]
    return options


def _azure(system: Any, left: dict[str, Any]) -> dict[str, Any]:
    # The attributes also hold what adlfs has found in the environment.
    given = {
        name: left.pop(name, None) or getattr(system, name, None)
        for name in (*_AZURE, "connection_string", "anon")
    }
    if host := left.pop("account_host", None):
        given["endpoint"] = f"https://{host}"
    for part in (given.pop("connection_string") or "").split(";"):
        key, _, value = part.partition("=")
        if key in _IN_CONNECTION_STRING:
            given[_IN_CONNECTION_STRING[key]] = value
        elif not _USUAL_PARTS.fullmatch(part):
            left[f"connection_string ({key})"] = value
    has_key = any(given[name] for name in ("account_key", "sas_token", "client_id"))
    options = {
        "azure_skip_signature": given.pop("anon") and not has_key,
        "azure_allow_http": str(given.get("endpoint")).startswith("http:"),
    }
    return options | {f"azure_storage_{name}": value for name, value in given.items()}


def _google(_: Any, left: dict[str, Any]) -> dict[str, Any]:
    # The project matters only to `requester_pays`, which is refused.
    left.pop("project", None)
    endpoint, token = left.pop("endpoint_url", ""), left.pop("token", "google_default")
    options = {"google_base_url": endpoint, "allow_http": endpoint.startswith("http:")}
    if token == "anon":
        options["google_skip_signature"] = True
    elif isinstance(token, dict) and token.get("type") == "service_account":
        options["google_service_account_key"] = json.dumps(token)
    elif isinstance(token, str) and os.path.isfile(token):
        options["google_application_credentials"] = token
    elif token != "google_default":
        left["token"] = token
    return options
