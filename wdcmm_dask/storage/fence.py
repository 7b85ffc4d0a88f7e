"""Changes to shared files that fail once their writer has lost its lock, however long it stalled.

Checking the lock is not enough, since a writer can stall right after the check. So each holder has
a desk, a folder that the next holder removes first, and each change depends on that desk:

- With renames, a file is renamed from the desk into place, or from its place onto the desk.
- S3 copies from a source that the next holder removes, and deletes on the condition of an ETag.

On any other store one change can come late. There a desk stays until its owner has returned, and
tells later holders to keep a spare copy.
"""

import uuid
from collections.abc import Callable
from contextlib import suppress

from wdcmm_dask.storage.place import Place

DESK = "desk-"


class Fence:
    def __init__(self, desk: Place, check: Callable[[], None]) -> None:
        """`check` raises if the lock is lost."""
        self._desk, self._check, self._store = desk, check, desk.store
        self._owner = desk / "owner"
        self.is_tight = self._store.renames
        #: Whether an earlier holder may still make a change.
        self.has_stragglers = False

    def take_over(self, folder: Place) -> None:
        self._desk.make_folder()
        self._owner.write(self._desk.name.encode())
        self.is_tight = self.is_tight or self._deletes_on_condition()
        others = [name for name in folder.names() if name.startswith(DESK)]
        self._check()
        for name in set(others) - {self._desk.name}:
            if self.is_tight:
                # Its owner may add one more file meanwhile.
                with suppress(OSError):
                    (folder / name).remove()
                (folder / name).remove()
            else:
                self.has_stragglers = True

    def leave(self) -> None:
        self._desk.remove()

    def write(self, target: Place, content: bytes) -> None:
        (draft := self._draft()).write(content)
        self._commit(draft, target)

    def copy(self, source: Place, target: Place) -> None:
        """The next holder must remove `source` before it puts anything else at `target`."""
        if self._store.renames:
            (draft := self._draft()).copy_from(source)
            source = draft
        self._commit(source, target)

    def remove(self, target: Place, is_unique: bool = False) -> None:
        """`is_unique` says that no later file of this name can have the same content."""
        if not target.exists():
            return
        if self._store.renames:
            self._commit(target, self._draft())
        elif self.is_tight:
            if not is_unique:
                self._commit(self._owner, target)
            tag = (target.info() or {}).get("ETag", "").strip('"')
            self._check()
            with suppress(FileNotFoundError):
                target.attempt("remove", lambda: self._store.remove_if(target.path, tag))
        else:
            self._check()
            target.remove()

    def _commit(self, source: Place, target: Place) -> None:
        self._check()
        if not self._store.renames:
            target.copy_from(source)
            return
        try:
            source.move_to(target)
        except FileNotFoundError:
            # A rename that is tried again finds its work done.
            self._check()
            if not target.exists():
                raise

    def _draft(self) -> Place:
        return self._desk / uuid.uuid4().hex

    def _deletes_on_condition(self) -> bool:
        """Some servers and clients for S3 refuse the condition, and some ignore it."""
        if not self._store.has_conditions:
            return False
        (probe := self._draft()).write(b"probe")
        try:
            self._store.remove_if(probe.path, "0" * 32)
        except Exception:  # Each has its own kind of error.
            return False
        return probe.exists()
