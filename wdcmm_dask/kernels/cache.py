"""The kernels' machine code on disk. A damaged or stale file counts as a cache miss.

Numba's own cache trusts its files, misses a change in an inlined function's file, and numbers its
files through an index that two processes can write at once. This is the one place that uses numba's
private names. With a numba that lacks one, its own cache takes over, and
`tests/kernels/test_cache.py` fails.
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

#: The newest numba that is known to load machine code without its compiler.
_KNOWN_NUMBA = (0, 68)
#: Where an image keeps machine code. It is only read, whereas numba's cache must be writable.
PRECOMPILED = Path(__file__).with_name("precompiled")
#: What a private name raises once it is gone, or takes other arguments.
_CHANGED = (ImportError, AttributeError, TypeError)
#: The module whose options every kernel is compiled with.
OPTIONS_MODULE = "wdcmm_dask.kernels.jit"


def keep_on_disk(compiled: Any) -> None:
    # A read-only container has nowhere to cache; the kernel is the same, compiled anew.
    with suppress(RuntimeError, OSError):
        compiled.enable_caching()
        with suppress(*_CHANGED):
            compiled._cache = _CheckedCache(compiled.py_func, compiled._cache)


def skip_extensions() -> None:
    """Stop numba from importing other packages' extensions, which takes 0.15 s. This changes the
    whole process, so only the command and its warm-up process call it."""
    with suppress(*_CHANGED):
        from numba.core import entrypoints

        entrypoints._already_initialized = True


def is_worth_compiling_ahead(compiled: Any) -> bool:
    """Return whether a kernel has no machine code yet, and another process could cache some."""
    own = getattr(compiled, "_cache", None)
    return isinstance(own, _CheckedCache) and not (compiled.overloads or own.has_code())


class _CheckedCache:
    """One file for each signature and CPU, which begins with a digest of its code and source."""

    def __init__(self, function: Any, numbas: Any) -> None:
        from numba.core.runtime import rtsys
        from numba.core.serialize import dumps

        self._module, self._stem = function.__module__, function.__qualname__
        self._numbas, self.cache_path, impl = numbas, numbas.cache_path, numbas._impl
        self._is_cachable, self._reduce, self._rebuild = (
            impl.check_cachable,
            impl.reduce,
            impl.rebuild,
        )
        self._initialize, self._dumps = rtsys.initialize, dumps

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._load(*arguments)
        except _CHANGED:
            self.save_overload = self._numbas.save_overload  # type: ignore[method-assign]
            return self._numbas.load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(*_CHANGED):
            self._save(*arguments)

    def _load(self, signature: Any, context: Any) -> Any:
        file = self._file(signature, context.codegen())
        if not (code := self._code_in(file) or self._code_in(PRECOMPILED / file.name)):
            return None
        if numba.version_info.short <= _KNOWN_NUMBA:
            self._initialize(context)  # `refresh` imports the whole compiler, which takes 0.3 s.
        else:
            context.refresh()
        return self._rebuild(context, pickle.loads(code))

    def _code_in(self, file: Path) -> bytes | None:
        try:
            content = file.read_bytes()
        except OSError:
            return None
        return content[32:] if content[:32] == self._digest(content[32:]) else None

    def has_code(self) -> bool:
        """Return whether the cache has code of this source, for any signature."""
        pattern = f"{self._module.rpartition('.')[2]}.{self._stem}-*.nbc"
        files = chain(Path(self.cache_path).glob(pattern), PRECOMPILED.glob(pattern))
        return any(map(self._code_in, files))

    def _save(self, signature: Any, result: Any) -> None:
        if not self._is_cachable(result):
            return
        code, file = self._dumps(self._reduce(result)), self._file(signature, result.codegen)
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
        return hashlib.sha256(
            _source_digest(OPTIONS_MODULE) + _source_digest(self._module) + code
        ).digest()


@cache
def _source_digest(module: str) -> bytes:
    """Return a digest of the module and of every kernel module that it may have inlined."""
    package, _, name = module.rpartition(".")
    source = files(package).joinpath(f"{name}.py").read_text("utf-8")
    imported = re.findall(rf"^from ({re.escape(package)}\.\w+) import", source, re.M)
    return hashlib.sha256(b"".join([source.encode(), *map(_source_digest, imported)])).digest()
