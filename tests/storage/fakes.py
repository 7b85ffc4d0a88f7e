"""Stand-ins for stores that cannot be served here, each with its documented habit."""

import time

from fsspec import AbstractFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.utils import infer_storage_options


class Bucket(MemoryFileSystem):
    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.rpartition("://")[2].strip("/")


class OldGcs(Bucket):
    """Before 2025.3.1, gcsfs listed every key that began with the path."""

    protocol = "gs"

    def find(self, path, detail=False, **_):
        found = [key for key in self.store if key.startswith(self._strip_protocol(path))]
        return {key: self.info(key) for key in found} if detail else found


class Azure(Bucket):
    """A copy is only begun: its target stays empty. The URL names the container and account."""

    protocol = "abfs", "az", "abfss"

    @classmethod
    def _strip_protocol(cls, path):
        parts = infer_storage_options(path)
        return super()._strip_protocol(parts.get("username", "") + parts["path"])

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account_name": infer_storage_options(url)["host"].partition(".")[0]}

    def cp_file(self, source, target, **_):
        self.pipe_file(target, b"")


class Hdfs(Bucket):
    """A file is emptied before it is written."""

    protocol = "truncating"

    def pipe_file(self, path, value, **options):
        super().pipe_file(path, b"", **options)
        time.sleep(0.01)
        super().pipe_file(path, value)


class Smb(Bucket):
    """It has no copy, and will not rename onto a file or into a folder that is not there."""

    protocol = "renaming"
    cp_file = AbstractFileSystem.cp_file

    def mv(self, source, target):
        if self.exists(target):
            raise FileExistsError(target)
        if not self.isdir(target.rpartition("/")[0]):
            raise FileNotFoundError(target)
        self.pipe_file(target, self.cat_file(source))
        self.rm_file(source)


class AppendOnly(Bucket):
    protocol = "appending"

    def rm_file(self, path):
        raise NotImplementedError
