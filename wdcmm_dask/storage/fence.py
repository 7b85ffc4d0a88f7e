"""Make changes to shared files fail once their writer has lost its lock, however long it stalled.

Checking the lock is not enough, since a writer can stall right after the check. So each holder has
a workspace, a folder that the next holder removes first, and each change depends on that folder:

- With renames, a file is renamed from the workspace into place, or from its place into it.
- S3 copies from a source that the next holder removes, and deletes on the condition of an ETag.

On any other store one change can come late. There a workspace stays until its owner has returned,
and tells later holders to keep a spare copy.
"""

import uuid
from collections.abc import Callable
from contextlib import suppress

from wdcmm_dask.storage.place import Place

WORKSPACE_PREFIX = "desk-"


class Fence:
    def __init__(self, workspace: Place, check: Callable[[], None]) -> None:
        """Fence the changes of a lock's holder. `check` must raise if the lock is lost."""
        self._workspace, self._check, self._store = workspace, check, workspace.store
        self._owner = workspace / "owner"
        #: Whether the store lets no change of an earlier holder come late.
        self.is_tight = self._store.renames
        #: Whether an earlier holder may still make a change.
        self.has_stragglers = False

    def take_over(self, folder: Place) -> None:
        """Create this holder's workspace, and remove earlier ones if that stops their owners."""
        self._workspace.make_folder()
        self._owner.write(self._workspace.name.encode())
        self.is_tight = self.is_tight or self._supports_conditional_delete()
        others = [name for name in folder.names() if name.startswith(WORKSPACE_PREFIX)]
        self._check()
        for name in set(others) - {self._workspace.name}:
            if self.is_tight:
                # The workspace's owner may add one more file meanwhile, so it is removed twice.
                with suppress(OSError):
                    (folder / name).remove()
                (folder / name).remove()
            else:
                self.has_stragglers = True

    def leave(self) -> None:
        self._workspace.remove()

    def write(self, target: Place, content: bytes) -> None:
        (draft := self._draft()).write(content)
        self._commit(draft, target)

    def copy(self, source: Place, target: Place) -> None:
        """Copy a file into place. The next holder must remove `source` before using `target`."""
        if self._store.renames:
            (draft := self._draft()).copy_from(source)
            source = draft
        self._commit(source, target)

    def remove(self, target: Place, is_unique: bool = False) -> None:
        """Remove a file. `is_unique` says that no later file of this name has the same content."""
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
            # A rename that is retried may have succeeded the first time.
            self._check()
            if not target.exists():
                raise

    def _draft(self) -> Place:
        return self._workspace / uuid.uuid4().hex

    def _supports_conditional_delete(self) -> bool:
        """Probe the store, since some S3 servers and clients refuse or ignore the condition."""
        if not self._store.has_conditions:
            return False
        (probe := self._draft()).write(b"probe")
        try:
            self._store.remove_if(probe.path, "0" * 32)
        except Exception:  # Each server and client has its own kind of error.
            return False
        return probe.exists()
