"""A stage's values as a NumPy archive with a JSON index. Reading one runs no code from it.

The records' tags and the names of their fields are the checkpoint format.
"""

import io
import json
import threading
import zipfile
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.checkpoints.migrations import migrated
from wdcmm_dask.edges.ids import IdColumn
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.membership.cone_sample import Cone
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.membership.sparse_fit import SparseFit
from wdcmm_dask.selection.decomposition import Decomposition
from wdcmm_dask.selection.scale import ChosenScale, Scale
from wdcmm_dask.spec.options import ReadOptions
from wdcmm_dask.spectral.eigenpairs import Spectrum
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample
from wdcmm_dask.spectral.signals import Signals

#: A record's tag in the archive never changes, whatever its class is called.
RECORDS: dict[str, type] = {
    "Block": Block,
    "Choice": ChosenScale,
    "Cone": Cone,
    "Cover": Cover,
    "Decomposition": Decomposition,
    "Embedding": Embedding,
    "Fit": DenseFit,
    "IdColumn": IdColumn,
    "Listed": SparseFit,
    "LoadedGraph": LoadedGraph,
    "Matrix": Matrix,
    "Nodes": Nodes,
    "ReadOptions": ReadOptions,
    "Sample": Sample,
    "Scale": Scale,
    "Shares": Shares,
    "Signals": Signals,
    "Solution": Solution,
    "Spectrum": Spectrum,
}
_TAGS = {kind: tag for tag, kind in RECORDS.items()}
#: NumPy parses a header with `ast`, which early releases of Python 3.11 let one thread use at most.
_PARSING = threading.Lock()


def encode(value: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def stored(array: np.ndarray) -> str:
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
            own = {field.name: describe(getattr(item, field.name)) for field in fields(item)}
            return {_TAGS[type(item)]: own}
        if isinstance(item, tuple | dict):
            tag, members = ("dict", item.items()) if isinstance(item, dict) else ("tuple", item)
            return {tag: describe(list(members))}
        if isinstance(item, bytes | Decimal):
            return {"bytes": item.hex()} if isinstance(item, bytes) else {"Decimal": str(item)}
        if isinstance(item, pa.DataType):
            return {"type": describe(pa.nulls(0, item))}
        if isinstance(item, pa.Array):
            return {"arrow": stored(_as_stream(item))}
        return {"numpy": stored(item)}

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
        "tuple": lambda members: tuple(build(members)),
        "dict": lambda members: dict(build(members)),
        "bytes": bytes.fromhex,
        "Decimal": Decimal,
        "type": lambda empty: build(empty).type,
        "arrow": lambda name: pa.ipc.open_stream(pa.py_buffer(array(name))).read_next_batch()[0],
        "numpy": array,
    }

    def build(item: Any) -> Any:
        if isinstance(item, list):
            return [build(each) for each in item]
        if not isinstance(item, dict):
            return item
        ((tag, body),) = item.items()
        if tag in builders:
            return builders[tag](body)
        return RECORDS[tag](**migrated(tag, {name: build(each) for name, each in body.items()}))

    return build(json.loads(array("index").tobytes()))


def _as_stream(array: pa.Array) -> np.ndarray:
    batch, sink = pa.RecordBatch.from_arrays([array], ["values"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)
