"""The kernels' machine code on disk. Whatever is wrong with a file, it is a miss.

Numba's own cache trusts its files, and numbers them through an index that two processes can write
at once. This is the one place that uses numba's private names; `tests/kernels/test_cache.py` fails
when they change.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from contextlib import suppress
from functools import cache
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

import numba
from numba.core import entrypoints
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

#: The newest numba that is known to load machine code without its compiler.
_KNOWN_NUMBA = (0, 68)
#: Where an image keeps machine code. It is only read, whereas numba's cache must be writable.
PRECOMPILED = Path(__file__).with_name("precompiled")


def keep_on_disk(compiled: Any) -> None:
    # A read-only container has nowhere to cache; the kernel is the same, compiled anew.
    with suppress(RuntimeError, OSError):
        compiled._cache = _CheckedCache(compiled.py_func)


def skip_extensions() -> None:
    """No kernel needs another package's numba extension, and importing one takes 0.15 s. This
    changes the whole process, so it is for the command and its helper alone."""
    entrypoints._already_initialized = True


def is_worth_compiling_ahead(compiled: Any) -> bool:
    """Whether it has no machine code yet, and another process could leave it some."""
    own = getattr(compiled, "_cache", None)
    return isinstance(own, _CheckedCache) and not (compiled.overloads or own.has_code())


class _CheckedCache(FunctionCache):
    """One file for each signature and CPU, which begins with a digest of its code and source."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._module, self._stem = function.__module__, function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        file = self._file(signature, context.codegen())
        if not (code := self._code_in(file) or self._code_in(PRECOMPILED / file.name)):
            return None
        if numba.version_info.short <= _KNOWN_NUMBA:
            rtsys.initialize(context)  # `refresh` imports the whole compiler, which takes 0.3 s.
        else:
            context.refresh()
        return self._impl.rebuild(context, pickle.loads(code))

    def _code_in(self, file: Path) -> bytes | None:
        try:
            content = file.read_bytes()
        except OSError:
            return None
        return content[32:] if content[:32] == self._digest(content[32:]) else None

    def has_code(self) -> bool:
        """For any signature, and this source."""
        pattern = f"{self._module.rpartition('.')[2]}.{self._stem}-*.nbc"
        files = chain(Path(self.cache_path).glob(pattern), PRECOMPILED.glob(pattern))
        return any(map(self._code_in, files))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        code, file = dumps(self._impl.reduce(result)), self._file(signature, result.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._digest(code) + code)
            os.replace(draft, file)
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = signature, codegen.magic_tuple(), numba.__version__, sys.implementation.cache_tag
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._module.rpartition('.')[2]}.{self._stem}-{name}.nbc")

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(_source_digest(self._module) + code).digest()


@cache
def _source_digest(module: str) -> bytes:
    """Changes with the module, and with any kernel module whose code it may have inlined."""
    package, _, name = module.rpartition(".")
    source = files(package).joinpath(f"{name}.py").read_text("utf-8")
    imported = re.findall(rf"^from ({re.escape(package)}\.(?!jit )\w+) import", source, re.M)
    return hashlib.sha256(b"".join([source.encode(), *map(_source_digest, imported)])).digest()
