"""Replaces a folder on a disk in one step."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from bigms.errors import FolderBusy, InputError
from bigms.output.destination import workshop_of


@contextmanager
def replacing(path: str, before_commit: Callable[[], None]) -> Iterator[str]:
    folder, workshop = Path(path), Path(workshop_of(path))
    try:
        workshop.mkdir(parents=True, exist_ok=True)
        lock = FileLock(workshop / "lock").acquire(blocking=False)
    except Timeout:
        raise FolderBusy(path) from None
    except PermissionError as error:
        raise InputError(f"output.path: no permission to write {error.filename}.") from None
    with lock:
        _tidy(workshop, folder)
        staging = workshop / f"staging-{uuid.uuid4().hex}"
        try:
            staging.mkdir()
            yield str(staging)
            _sync([*staging.rglob("*"), staging])
            before_commit()
            _swap(staging, folder, workshop / "previous")
            _sync([folder.parent])
        finally:
            _tidy(workshop, folder)


def _tidy(workshop: Path, folder: Path) -> None:
    """Undo a swap that stopped halfway, and remove what is no longer needed."""
    previous = workshop / "previous"
    if previous.exists() and not folder.exists():
        previous.rename(folder)
    for leftover in (previous, *workshop.glob("staging-*")):
        shutil.rmtree(leftover, ignore_errors=True)


def _sync(paths: Iterable[Path]) -> None:
    """Without this, a power cut could leave the new name on files that are still empty."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _swap(staging: Path, folder: Path, previous: Path) -> None:
    if folder.exists():
        shutil.copymode(folder, staging)
        if _exchange(staging, folder):
            return
        folder.rename(previous)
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
