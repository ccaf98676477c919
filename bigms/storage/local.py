"""Files on a local or shared disk."""

import glob
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bigms.storage.store import Entry, Store

UNFINISHED = ".unfinished"
_SECOND = 10**9


class Disk(Store):
    def stat(self, path: str) -> Entry | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        changed = status.st_ctime_ns
        # Where clocks tick in seconds, a second write in the same tick would go unseen.
        is_racy = changed % _SECOND == 0 and abs(time.time_ns() - changed) < 2 * _SECOND
        version = f"{changed}{'-unsettled' * is_racy}"
        return Entry(
            path, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime_ns, version
        )

    def children(self, folder: str) -> list[Entry]:
        names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
        paths = (os.path.join(folder, name) for name in names)
        # A broken link is listed, so that whoever needs it finds out.
        return [self.stat(path) or Entry(path, False, size=-1) for path in paths]

    def files_under(self, folder: str) -> list[str]:
        found = (path for path in Path(folder).rglob("*") if path.is_symlink() or not path.is_dir())
        return sorted(path.relative_to(folder).as_posix() for path in found)

    def glob(self, pattern: str) -> list[str]:
        return sorted(glob.glob(pattern, recursive=True))

    def reading(self, path: str) -> BinaryIO:
        return open(path, "rb")

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        temporary = f"{path}.{uuid.uuid4().hex}{UNFINISHED}"
        try:
            with open(temporary, "wb") as stream:
                yield stream
            os.replace(temporary, path)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), path) from None
        finally:
            self.remove([temporary])

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def remove(self, paths: Iterable[str]) -> None:
        for path in paths:
            with suppress(FileNotFoundError):
                os.remove(path)

    def remove_folder(self, path: str) -> None:
        shutil.rmtree(path, ignore_errors=True)
