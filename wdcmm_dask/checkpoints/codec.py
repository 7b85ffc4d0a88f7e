"""Encode a stage's values as a NumPy archive with a JSON index. Decoding runs no code from it."""

import importlib
import io
import json
import re
import threading
import zipfile
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

#: An archive may name the dataclasses of these packages, which hold only data. Those of `storage`
#: and `engine` hold pickles and functions, so a forged archive could run code through them.
_RECORD = re.compile(
    r"wdcmm_dask\.(edges|graph|membership|methods|partition|selection|spec|spectral)(\.\w+)+:\w+"
)
#: NumPy parses an array's header with `ast`, which is not thread-safe in early Python 3.11.
_PARSING = threading.Lock()


def encode(value: Any) -> bytes:
    """Return the archive. In its index, what JSON lacks is an object of one tag and its content."""
    arrays: dict[str, Any] = {}

    def store_array(array: np.ndarray) -> str:
        arrays[name := f"array{len(arrays)}"] = array
        return name

    def describe(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, list):
            return [describe(each) for each in item]
        if is_dataclass(item):
            _class_of(tag := f"{type(item).__module__}:{type(item).__qualname__}")
            return {tag: [[each.name, describe(getattr(item, each.name))] for each in fields(item)]}
        if isinstance(item, tuple | dict):
            tag, members = ("dict", item.items()) if isinstance(item, dict) else ("tuple", item)
            return {tag: describe(list(members))}
        if isinstance(item, bytes | Decimal):
            return {"bytes": item.hex()} if isinstance(item, bytes) else {"Decimal": str(item)}
        if isinstance(item, pa.DataType):
            return {"type": describe(pa.nulls(0, item))}
        if isinstance(item, pa.Array):
            return {"arrow": store_array(_as_stream(item))}
        return {"numpy": store_array(item)}

    index = np.frombuffer(json.dumps(describe(value)).encode(), np.uint8)
    sink = io.BytesIO()
    np.savez(sink, index=index, **arrays)
    return sink.getvalue()


def decode(content: bytes) -> Any:
    archive = zipfile.ZipFile(io.BytesIO(content))

    def array(name: str) -> np.ndarray:
        stream = io.BytesIO(archive.read(f"{name}.npy"))
        with _PARSING:
            return np.load(stream, allow_pickle=False)

    builders: dict[str, Any] = {
        "tuple": tuple,
        "dict": dict,
        "bytes": bytes.fromhex,
        "Decimal": Decimal,
        "type": lambda empty: empty.type,
        "arrow": lambda name: pa.ipc.open_stream(pa.py_buffer(array(name))).read_next_batch()[0],
        "numpy": array,
    }

    def build(tagged: dict[str, Any]) -> Any:
        ((tag, body),) = tagged.items()
        return builders[tag](body) if tag in builders else _class_of(tag)(**dict(body))

    return json.loads(array("index").tobytes(), object_hook=build)


def _class_of(tag: str) -> type:
    """Return the dataclass that a tag names. A class that its module only imports is refused."""
    module, _, name = tag.partition(":")
    kind = vars(importlib.import_module(module))[name] if _RECORD.fullmatch(tag) else None
    if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__ == module):
        raise TypeError(f"A checkpoint cannot hold a {tag}.")
    return kind


def _as_stream(array: pa.Array) -> np.ndarray:
    batch, sink = pa.RecordBatch.from_arrays([array], ["values"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)
