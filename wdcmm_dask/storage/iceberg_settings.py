"""Convert an Iceberg catalog's settings for a store to fsspec's, and refuse any other by name."""

import copy
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import fsspec.config

from wdcmm_dask.errors import InputError

#: For each scheme, the prefixes of its properties. A later one overrides an earlier one.
_PREFIXES = {
    "s3": ("client.", "s3."),
    **dict.fromkeys(("gs", "gcs"), ("gcs.",)),
    **dict.fromkeys(("abfs", "abfss", "wasb", "wasbs"), ("adls.",)),
    "hdfs": ("hdfs.",),
    "hf": ("hf.",),
    "oss": ("client.", "s3.", "oss."),
}


def _parse_bool(text: str) -> bool:
    return text.lower() in ("true", "t", "yes", "y", "on", "1")


#: For each property, its option and how to read its value. A dot leads into a nested option.
_OPTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    **{
        prefix + name: (option, str)
        for prefix in _PREFIXES["s3"]
        for name, option in {
            "access-key-id": "key",
            "secret-access-key": "secret",
            "session-token": "token",
            "profile-name": "profile",
            "region": "client_kwargs.region_name",
        }.items()
    },
    "s3.endpoint": ("endpoint_url", str),
    "s3.anonymous": ("anon", _parse_bool),
    "s3.resolve-region": ("cache_regions", _parse_bool),
    "s3.proxy-uri": ("config_kwargs.proxies", lambda uri: {"http": uri, "https": uri}),
    "s3.connect-timeout": ("config_kwargs.connect_timeout", float),
    "s3.request-timeout": ("config_kwargs.read_timeout", float),
    "s3.force-virtual-addressing": (
        "config_kwargs.s3.addressing_style",
        lambda text: "virtual" if _parse_bool(text) else None,
    ),
    "s3.path-style-access": (
        "config_kwargs.s3.addressing_style",
        lambda text: "path" if _parse_bool(text) else None,
    ),
    **{
        f"adls.{name}": (name.replace("-", "_"), str)
        for name in (
            *("connection-string", "credential", "sas-token", "account-name", "account-key"),
            *("account-host", "tenant-id", "client-id", "client-secret"),
        )
    },
    "adls.anon": ("anon", _parse_bool),
    "gcs.oauth2.token": ("token", str),
    "gcs.project-id": ("project", str),
    "gcs.access": ("access", str),
    "gcs.consistency": ("consistency", str),
    "gcs.service.host": ("endpoint_url", str),
    "gcs.requester-pays": ("requester_pays", _parse_bool),
    "gcs.version-aware": ("version_aware", _parse_bool),
    "gcs.session-kwargs": ("session_kwargs", json.loads),
    "hdfs.host": ("host", str),
    "hdfs.port": ("port", int),
    "hdfs.user": ("user", str),
    "hdfs.kerberos_ticket": ("kerb_ticket", str),
    "hf.endpoint": ("endpoint", str),
    "hf.token": ("token", str),
}
#: These properties cannot change who reads, or from where. They are for writing, for renewing
#: credentials, for another account, or for a signer, whose own property is refused.
_WITHOUT_EFFECT = re.compile(
    r".*(expires-at|refresh-credentials).*|adls\.sas-token\..+|s3\.signer\..+|"
    r"s3\.(server-side-encryption|sse-kms-key-id|write\..+)|"
    r"gcs\.(cache-timeout|default-bucket-location)"
)


def store_properties(properties: Mapping[str, Any]) -> dict[str, str]:
    """Return the properties that say how to reach a store, without the catalog's credentials."""
    prefixes = tuple(prefix for each in _PREFIXES.values() for prefix in each)
    return {name: str(own) for name, own in properties.items() if name.startswith(prefixes) and own}


def fsspec_options(address: str, properties: Mapping[str, str]) -> dict[str, Any]:
    """Return fsspec's options for an address: its configured ones, overridden by the catalog's."""
    scheme, _, rest = address.partition("://")
    own = {
        name: properties[name]
        for prefix in _PREFIXES.get(scheme, ())
        for name in properties
        if name.startswith(prefix)
    }
    # A catalog hands out a signature for each Azure account, under the account's host or name.
    host = rest.partition("/")[0].rpartition("@")[2]
    for account in (host.partition(".")[0], host):
        if signature := own.get(f"adls.sas-token.{account}"):
            own["adls.sas-token"] = signature
    options = copy.deepcopy(fsspec.config.conf.get(scheme, {}))
    for name, text in own.items():
        if name in _OPTIONS:
            path, convert = _OPTIONS[name]
            if (value := convert(text)) is not None:
                _set_nested(options, path, value)
        elif not (_WITHOUT_EFFECT.fullmatch(name) or text.lower() == "false"):
            raise InputError(
                f"The Iceberg catalog sets {name}, which cannot be applied here. Have it hand out "
                "plain keys, or give the table's metadata file, with credentials of your own."
            )
    return options


def _set_nested(options: dict[str, Any], path: str, value: Any) -> None:
    *outer, last = path.split(".")
    for name in outer:
        options = options.setdefault(name, {})
    options[last] = value
