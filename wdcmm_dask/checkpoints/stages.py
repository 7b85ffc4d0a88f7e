"""Run stages, keep each under a key of its input and options, and skip it on a rerun.

A stage is a folder. Workers write a file for each reference that it holds, and then the client
writes the rest as `stage.npz`, whose presence means that the stage is whole. Only the code that
wrote a stage reads it, and only its owner can.
"""

import hashlib
import json
import uuid
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from wdcmm_dask.checkpoints.codec import decode, encode
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Progress, alert
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.storage.place import Place

#: All that decides a stage's result: the input's fingerprint, and any options.
Key = tuple[str | None, Any]

_INDEX = "stage.npz"
#: The fields, in any of the stages' classes, that hold row parts or one reference.
_REFERENCES = "blocks", "degrees", "ids", "vectors", "rows", "sides", "sample", "labels", "broad"


def _source_digest() -> str:
    """Return a digest of the package's code, which can change while its version does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()[:12]


#: The digest is taken on import, so that an upgrade under a running notebook does not relabel the
#: results of the old code.
_RELEASE = _source_digest()


class Stages:
    """Runs, times and announces stages. With a checkpoint folder, it keeps and resumes them."""

    def __init__(self, quiet: bool = True, checkpoint: Any = None) -> None:
        self.progress = Progress(quiet)
        #: The stages that were read, not computed.
        self.resumed: list[str] = []
        self._folder = None if checkpoint is None else Place.at(checkpoint)
        if self._folder is not None:
            self._folder.check_writable("--checkpoint")

    def run(self, stage: Stage, *arguments: Any) -> Any:
        with self.progress.stage(stage.name, stage.activity):
            return stage.function(*arguments)

    def resume(self, stages: Sequence[Stage], key: Key, runner: Runner, *arguments: Any) -> Any:
        """Run the stages in turn, and return the last one's result.

        Each is given `arguments` and the result of the one before. The latest stage that the
        checkpoint holds under this key is read, and none before it is run.
        """
        *before, last = stages

        def compute() -> Any:
            if not before:
                return self.run(last, *arguments)
            previous = self.resume(before, key, runner, *arguments)
            runner.snapshot()
            return self.run(last, *arguments, previous)

        if self._folder is None or last.kept_as is None:
            return compute()
        folder = self._folder / f"{last.kept_as}-{_digest(key)}-{_RELEASE}"

        def restore(skeleton: Any) -> Any:
            def read_parts(names: list[str]) -> list[Any]:
                return runner.map(_read, [folder / name for name in names])

            return _map_references(skeleton, read_parts, runner)

        self._folder.check_shared("--checkpoint", runner.workers.all_see, private=True)
        if (folder / _INDEX).exists():
            self.progress.say(f"Stage {last.kept_as} is in the checkpoint")
            self.resumed.append(last.kept_as)
            skeleton = _read(folder / _INDEX)
            if last.before_restoring:
                last.before_restoring(skeleton, *arguments)
            return restore(skeleton)

        kept = [name for name in self._folder.names() if name.startswith(f"{last.kept_as}-")]
        if kept and not any(name.endswith(_RELEASE) for name in kept):
            alert(
                f"stage {last.kept_as} in {self._folder} is from another release of wdcmm-dask, "
                "so it is computed again."
            )
        value = compute()
        with self.progress.stage("checkpoint", f"Keeping stage {last.kept_as}"):
            self._folder.make_folder(private=True)
            folder.make_folder(private=True)
            skeleton = _map_references(value, lambda refs: _write_parts(runner, folder, refs), None)
            _write(skeleton, folder / _INDEX)
        # On a cluster that may grow, the kept files are used, since they outlive all workers.
        return restore(skeleton) if runner.workers.may_grow else value


def _digest(key: Key) -> str:
    if key[0] is None:
        raise InputError(
            "--checkpoint must be able to tell when the input has changed, and this input "
            "is not in files. Save it as Parquet, or leave --checkpoint out."
        )
    return hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]


def _map_references(
    value: Any, convert: Callable[[list[Any]], list[Any]], runner: Runner | None
) -> Any:
    """Copy nested dataclasses, with their references converted and their runner replaced."""
    converted: dict[Any, list[Any]] = {}

    def convert_once(parts: list[Any]) -> list[Any]:
        # Many candidates share their rows, which are converted once. In a kept stage the parts are
        # file names.
        key = tuple(each if isinstance(each, str) else id(each) for each in parts)
        if key not in converted:
            converted[key] = convert(parts) if parts else []
        return converted[key]

    def copy(item: Any, name: str = "") -> Any:
        if name == "runner":
            return runner
        if name in _REFERENCES and item is not None:
            return convert_once(item) if isinstance(item, list) else convert_once([item])[0]
        if type(item) is tuple:
            return tuple(map(copy, item))
        if not is_dataclass(item) or isinstance(item, type):
            return item
        return replace(item, **{f.name: copy(getattr(item, f.name), f.name) for f in fields(item)})

    return copy(value)


def _write_parts(runner: Runner, folder: Place, refs: list[Any]) -> list[str]:
    # The names are new, so that two jobs at one stage cannot mix their files.
    batch = uuid.uuid4().hex[:12]
    names = [f"{batch}-{number:05}.npz" for number in range(len(refs))]
    runner.collect(_write, refs, [folder / name for name in names])
    return names


def _write(value: Any, file: Place) -> None:
    file.write(encode(value), private=True)


def _read(file: Place) -> Any:
    try:
        return decode(file.read() or b"")
    except (zipfile.BadZipFile, EOFError, ImportError, KeyError, TypeError, ValueError):
        raise InputError(
            f"The checkpoint file {file} is missing or damaged. Delete its folder, and run again."
        ) from None
