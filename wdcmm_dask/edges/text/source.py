"""Read a text file as UTF-8, in spans of whole lines that separate tasks can read."""

from __future__ import annotations

import codecs
import math
import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import pyarrow as pa

from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, reading
from wdcmm_dask.edges.text.encoding import encoding_error
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")

SPAN_BYTES = 16 << 20
_LINE_END = re.compile(rb"[\r\n]")
#: Where each thread stopped in a stream, so that its next span does not start from the top.
_stream_position = threading.local()


@dataclass(frozen=True)
class Source:
    """A pinned text file, with its compression and encoding."""

    file: Place
    compression: str | None
    encoding: str
    size: int

    @property
    def seekable(self) -> bool:
        return self.compression is None and self.encoding == "utf-8"

    def spans(self, start: int) -> list[tuple[int, int]]:
        """Return the byte ranges from `start` on. A stream is read once to find line ends."""
        if self.seekable:
            count = math.ceil((self.size - start) / SPAN_BYTES)
            bounds = [start + (self.size - start) * at // count for at in range(1, count + 1)]
        else:
            bounds = self._with_errors_explained(lambda: self._line_ends(start))
        return list(pairwise([start, *bounds]))

    def read(self, start: int, stop: int) -> memoryview:
        """Return the lines that begin in a span."""
        if not self.seekable:
            return memoryview(self._with_errors_explained(lambda: self._from_stream(start, stop)))
        first, end = max(start - 1, 0), min(stop + MAX_LINE_BYTES, self.size)
        content = self._with_errors_explained(lambda: self.file.fetch(first, end))

        def line_from(at: int) -> int:
            found = _LINE_END.search(content, at - 1 - first)
            if not found and end < self.size:
                raise long_line_error(str(self.file))
            return found.end() if found else len(content)

        return memoryview(content)[line_from(start) if start else 0 : line_from(stop)]

    def text(self, most: float = math.inf) -> str:
        """Return the content, but stop reading soon after `most` characters."""

        def read() -> str:
            parts = []
            for part in codecs.iterdecode(self._blocks(), "utf-8-sig"):
                parts.append(part)
                if sum(map(len, parts)) > most:
                    break
            return "".join(parts)

        return self._with_errors_explained(read)

    def _with_errors_explained(self, action: Callable[[], _Result]) -> _Result:
        try:
            return reading(self.file, self.compression or "text", action)
        except UnicodeError as error:
            raise encoding_error(str(self.file), self.encoding, error) from None

    def _blocks(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with self.file.open(ahead=True) as raw:
            stream = pa.input_stream(pa.PythonFile(raw, "r"), self.compression, buffer_size=1 << 20)
            while block := stream.read(min(SPAN_BYTES, MAX_LINE_BYTES)):
                yield block if self.encoding == "utf-8" else decoder.decode(block).encode()
        yield decoder.decode(b"", final=True).encode()

    def _line_ends(self, start: int) -> list[int]:
        ends, position, line = [start], 0, 0
        for block in self._blocks():
            if last := max(block.rfind(b"\n"), block.rfind(b"\r")) + 1:
                line = position + last
            position += len(block)
            if position - line > MAX_LINE_BYTES:
                raise long_line_error(str(self.file))
            if line - ends[-1] >= SPAN_BYTES:
                ends.append(line)
        return [*ends[1:], position] if position > ends[-1] else ends[1:]

    def _from_stream(self, start: int, stop: int) -> bytes:
        """Return a span of a stream, resuming where this thread last stopped if possible."""
        source, blocks, position, block = vars(_stream_position).pop("place", (None, None, 0, b""))
        if source != self or position > start:
            blocks, position, block = self._blocks(), 0, b""
        parts = []
        while True:
            parts.append(block[max(start - position, 0) : stop - position])
            if position + len(block) >= stop:
                break
            position += len(block)
            if (block := next(blocks, None)) is None:
                raise pa.ArrowInvalid("it ends too early")
        _stream_position.place = self, blocks, position, block
        return b"".join(parts)


def long_line_error(origin: str) -> InputError:
    return InputError(
        f"{origin} has a line of over {MAX_LINE_BYTES:,} bytes, which is the limit. "
        "Check that it is an edge list, with one edge on each line."
    )
