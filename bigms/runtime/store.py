"""What bigms needs from a place that holds files, and a disk that provides it."""

import glob
import os
import shutil
import stat
import time
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

UNFINISHED = ".unfinished"
_SECOND = 10**9
_TAIL_BYTES = 1 << 16


def with_slashes(path: str) -> str:
    """Write a path with `/` between its parts, as bigms does on Windows too."""
    return path.replace(os.path.sep, "/")


def _has_change_times() -> bool:
    """Whether st_ctime is the time of the last change. On Windows it is that of the creation."""
    return os.path.sep == "/"


class Entry(NamedTuple):
    """A file or folder, as a store found it."""

    path: str
    is_folder: bool
    size: int = 0
    modified_ns: int = 0
    version: str = ""
    """Changes whenever the content does, even if the size and the date are put back."""

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.path.rpartition("/")[2]


class Store(ABC):
    """The file operations that work alike on disk and on S3."""

    @abstractmethod
    def stat(self, path: str) -> Entry | None:
        """Look up a file or folder; None if it does not exist."""

    @abstractmethod
    def children(self, folder: str) -> list[Entry]:
        """List a folder in order of name. One that does not exist is empty."""

    @abstractmethod
    def files_under(self, folder: str) -> list[str]:
        """List the files at any depth, as sorted paths relative to the folder."""

    @abstractmethod
    def glob(self, pattern: str) -> list[str]:
        """List the paths that match a pattern, in order. `**` matches any depth."""

    @abstractmethod
    def reading(self, path: str) -> BinaryIO:
        """Open a file for reading bytes."""

    @abstractmethod
    def writing(self, path: str) -> AbstractContextManager[BinaryIO]:
        """Open a file that appears whole when the block ends, or not at all.

        Its folder must exist.
        """

    @abstractmethod
    def make_folder(self, path: str) -> None:
        """Make a folder and its parents, unless they exist."""

    @abstractmethod
    def remove(self, paths: Iterable[str]) -> None:
        """Remove those of the files that exist."""

    @abstractmethod
    def remove_folder(self, path: str) -> None:
        """Remove a folder with all that it holds, if it exists."""

    def read(self, path: str) -> bytes:
        """Read a whole file."""
        with self.reading(path) as stream:
            return stream.read()

    def write(self, path: str, content: bytes) -> None:
        """Write a whole file, which appears at once or not at all."""
        with self.writing(path) as stream:
            stream.write(content)

    def size_and_time(self, path: str) -> tuple[int, int] | None:
        """Return a file's size and `modified_ns`, which may cost less than `stat`."""
        found = self.stat(path)
        return found and (found.size, found.modified_ns)


class Disk(Store):
    """The `Store` for local files.

    It resolves each folder's links only once, so keep an instance for just one look at the files.
    """

    def __init__(self) -> None:
        self._real_folder = cache(os.path.realpath)

    def real_path(self, path: str, may_be_link: bool = True) -> str:
        """Follow the links in a path."""
        folder, name = os.path.split(path)
        if name in ("", ".", "..") or (may_be_link and os.path.islink(path)):
            return with_slashes(os.path.realpath(path))
        return with_slashes(os.path.join(self._real_folder(folder), name))

    def stat(self, path: str) -> Entry | None:
        try:
            is_link = stat.S_ISLNK((status := os.lstat(path)).st_mode)
            status = os.stat(path) if is_link else status
        except (FileNotFoundError, NotADirectoryError):
            return None
        changed = status.st_ctime_ns if _has_change_times() else status.st_mtime_ns
        # Where clocks tick in seconds, a second write in the same tick would go unseen.
        is_racy = changed % _SECOND == 0 and abs(time.time_ns() - changed) < 2 * _SECOND
        # Files touched together share their times. Swapping their folders changes the inode
        # behind a path, and a link may lead to another disk, where the same inode is another file.
        place = zlib.crc32(os.fsencode(self.real_path(path, is_link)))
        if not _has_change_times() and stat.S_ISREG(status.st_mode):
            # A copy can put that time back. The end of a file has its last rows, or its footer.
            with suppress(PermissionError), open(path, "rb") as stream:
                stream.seek(max(status.st_size - _TAIL_BYTES, 0))
                place = zlib.crc32(stream.read(), place)
        version = f"{changed}:{status.st_ino}:{place:08x}{'-unsettled' * is_racy}"
        return Entry(
            path, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime_ns, version
        )

    def size_and_time(self, path: str) -> tuple[int, int] | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.stat(path)
            return status.st_size, status.st_mtime_ns
        return None

    def children(self, folder: str) -> list[Entry]:
        names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
        paths = (with_slashes(os.path.join(folder, name)) for name in names)
        # A broken link is listed, so that whoever needs it finds out.
        return [self.stat(path) or Entry(path, False, size=-1) for path in paths]

    def files_under(self, folder: str) -> list[str]:
        found = (path for path in Path(folder).rglob("*") if path.is_symlink() or not path.is_dir())
        return sorted(path.relative_to(folder).as_posix() for path in found)

    def glob(self, pattern: str) -> list[str]:
        return sorted(map(with_slashes, glob.glob(pattern, recursive=True)))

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


def is_unmoved_since(path: Path, time_ns: int) -> bool:
    """Whether a path on disk has surely led to the same file since that time."""
    for place in (path, *path.parents)[:-1]:
        # Putting a name in a folder marks both the folder and what is named.
        if min(place.lstat().st_ctime_ns, place.parent.stat().st_ctime_ns) > time_ns:
            return False
        if place.is_symlink() and not is_unmoved_since(place.parent / place.readlink(), time_ns):
            return False
    return _has_change_times()
