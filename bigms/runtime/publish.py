"""Builds an output folder out of sight, and then puts it in place in one step."""

import ctypes
import errno
import logging
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from bigms.runtime.destination import check_destination, staging_area_of
from bigms.runtime.errors import BigmsError, FolderBusy, InputError
from bigms.runtime.process import finish_regardless
from bigms.runtime.storage import is_remote, store_of
from bigms.runtime.text import listing

# A folder in the staging folder for files that are not published.
SCRATCH = "scratch"
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def publishing(path: str) -> Iterator[str]:
    """Yield an empty folder, which replaces the one at `path` if the block succeeds."""

    def before_commit() -> None:
        # A file may have been put there during the run.
        check_destination(path)
        finish_regardless()

    folder, replacing = check_destination(path), _replacing_on_disk
    if is_remote(folder):
        from bigms.runtime.s3_folder import replacing
    with replacing(folder, before_commit) as staging:
        yield staging


def keep_only(staging: str, expected: list[str]) -> None:
    """Remove scratch and what killed workers left, and see that the workers' files are here."""
    store = store_of(staging)
    store.remove_folder(f"{staging}/{SCRATCH}")
    found = set(store.files_under(staging))
    if absent := sorted(set(expected) - found):
        raise BigmsError(
            f"The workers wrote {listing(absent, most=3)}, but it is not in {staging} here.",
            "The output folder must be on storage that all machines share.",
        )
    store.remove(f"{staging}/{name}" for name in found - set(expected))


@contextmanager
def _replacing_on_disk(path: str, before_commit: Callable[[], None]) -> Iterator[str]:
    folder, area = Path(path), Path(staging_area_of(path))
    try:
        area.mkdir(parents=True, exist_ok=True)
        # A soft lock is a file's mere presence, so one left behind would pass for a rival run.
        lock = FileLock(area / "lock", fallback_to_soft=False).acquire(blocking=False)
    except Timeout:
        raise FolderBusy.at(path) from None
    except PermissionError as error:
        raise InputError(f"output.path: no permission to write {error.filename}.") from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, *_UNSUPPORTED):
            raise
        raise BigmsError(
            f"The file system of {path} gives no file locks: {error.strerror}.",
            "Mount it with locks (flock on Lustre, lockd on NFS), or write to another place.",
        ) from None
    with lock:
        _tidy(area, folder)
        staging = area / f"staging-{uuid.uuid4().hex}"
        try:
            staging.mkdir()
            yield staging.as_posix()
            _sync([*staging.rglob("*"), staging])
            before_commit()
            _swap(staging, folder, area / "previous")
            try:
                _sync([folder.parent])
            except OSError as error:
                # The folder is replaced, so a failure would be the wrong news.
                logging.getLogger("bigms").warning(
                    "%s is in place, but may not survive a power cut: %s.", path, error.strerror
                )
        finally:
            _tidy(area, folder)


def _tidy(area: Path, folder: Path) -> None:
    """Undo a swap that stopped halfway, and remove what is no longer needed."""
    previous = area / "previous"
    if previous.exists() and not folder.exists():
        previous.rename(folder)
    for leftover in (previous, *area.glob("staging-*")):
        shutil.rmtree(leftover, ignore_errors=True)


def _sync(paths: Iterable[Path]) -> None:
    """Flush to disk, so that a power cut cannot leave the new name on empty files."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Many network and FUSE file systems cannot flush a folder.
            if error.errno not in _UNSUPPORTED:
                raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            os.close(descriptor)


def _swap(staging: Path, folder: Path, previous: Path) -> None:
    if folder.exists():
        shutil.copymode(folder, staging)
        if _exchange(staging, folder):
            return
        try:
            folder.rename(previous)
        except PermissionError as error:
            raise BigmsError(
                f"Cannot replace {folder}: {error.strerror}.",
                "Close any program that has one of its files open, and run again.",
            ) from None
    staging.rename(folder)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if sys.platform == "win32":
        return False
    libc = ctypes.CDLL(None)
    working_folder, exchange = -100, 2
    if hasattr(libc, "renameat2"):
        arguments = (working_folder, bytes(first), working_folder, bytes(second), exchange)
        return not libc.renameat2(*arguments)
    return hasattr(libc, "renamex_np") and not libc.renamex_np(
        bytes(first), bytes(second), exchange
    )
