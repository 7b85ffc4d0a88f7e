"""Keep each stage under a key that its input and options decide, and skip it on a rerun.

A stage is a folder. Workers write a file for each reference that it holds, and then the client
writes the rest as `stage.npz`, whose presence means that the stage is whole.
"""

from __future__ import annotations

import hashlib
import json
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from wdcmm_dask.checkpoints.codec import decode, encode
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress import Progress
from wdcmm_dask.storage.place import Place

_Value = TypeVar("_Value")

CHECKPOINT_VERSION = 1
_INDEX = "stage.npz"
#: The fields, in any of the stages' classes, that hold row parts.
_PARTS = ("blocks", "degrees", "ids", "vectors", "rows")


class Checkpoint:
    """Runs stages; with a folder, it keeps them and continues from them."""

    def __init__(self, location: Any, progress: Progress) -> None:
        self._folder = None if location is None else Place.at(location)
        self._progress = progress
        #: The stages that were read, not computed.
        self.resumed: list[str] = []
        if self._folder is not None:
            self._folder.check_writable("--checkpoint")

    def run(
        self,
        name: str,
        source: str | None,
        options: Any,
        runner: Runner,
        compute: Callable[[], _Value],
    ) -> _Value:
        """`compute()`, or what it gave for the input with the fingerprint `source`."""
        if self._folder is None:
            return compute()
        if source is None:
            raise InputError(
                "--checkpoint must be able to tell when the input has changed, and this input "
                "has no modification time or version. Leave --checkpoint out."
            )
        key = hashlib.sha256(json.dumps([CHECKPOINT_VERSION, source, options]).encode()).hexdigest()
        folder = self._folder / f"{name}-{key[:24]}"
        self._folder.check_shared("--checkpoint", runner.all_workers_see)
        if (folder / _INDEX).exists():
            self._progress.say(f"Stage {name} is in the checkpoint")
            self.resumed.append(name)
            return _rebuilt(
                _read(folder / _INDEX), lambda names: _restore(runner, folder, names), runner
            )

        value = compute()
        with self._progress.stage("checkpoint", f"Keeping stage {name}"):
            folder.make_folder()
            shell = _rebuilt(value, lambda refs: _keep(runner, folder, refs), None)
            (folder / _INDEX).write(encode(shell))
        return value


def _rebuilt(value: Any, convert: Callable[[list[Any]], list[Any]], runner: Runner | None) -> Any:
    """A copy of nested dataclasses, with their references converted and their runner replaced."""
    if not is_dataclass(value) or isinstance(value, type):
        return value
    changes: dict[str, Any] = {}
    for field in fields(value):
        own = getattr(value, field.name)
        if field.name in _PARTS:
            changes[field.name] = convert(own)
        elif field.name == "sample":
            (changes[field.name],) = convert([own])
        else:
            changes[field.name] = (
                runner if field.name == "runner" else _rebuilt(own, convert, runner)
            )
    return replace(value, **changes)


def _keep(runner: Runner, folder: Place, refs: list[Any]) -> list[str]:
    # Fresh names, so that two jobs at one stage cannot mix their files.
    batch = uuid.uuid4().hex[:12]
    names = [f"{batch}-{number:05}.npz" for number in range(len(refs))]
    runner.collect(_write, refs, [folder / name for name in names])
    return names


def _restore(runner: Runner, folder: Place, names: list[str]) -> list[Any]:
    return runner.map(_read, [folder / name for name in names])


def _write(value: Any, file: Place) -> None:
    file.write(encode(value))


def _read(file: Place) -> Any:
    try:
        return decode(file.read() or b"")
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        raise InputError(
            f"The checkpoint file {file} is missing or damaged. Delete its folder, and run again."
        ) from None
