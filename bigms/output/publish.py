"""Builds an output folder out of sight, and puts it in place in one step."""

import ctypes
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bigms.errors import BigmsError, InputError
from bigms.output import manifest
from bigms.text import listing

# File browsers leave these in any folder that they show.
_BROWSER_FILES = {".DS_Store", "Thumbs.db"}


def list_files(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def check_destination(path: str, inputs: Iterable[str] = ()) -> Path:
    """The real folder behind the path, if it is free or holds an earlier run and nothing else."""
    if "://" in path:
        raise InputError("output.path: this version of bigms writes to local folders only.")
    folder = Path(path).resolve()
    for file in inputs:
        if Path(file).resolve().is_relative_to(folder):
            raise InputError(f"The output folder {folder} holds the input {file}. Choose another.")
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"output.path: {nearest} is a file, not a folder. Choose another path.")
    if nearest != folder:
        return folder
    if os.path.ismount(folder) or Path.cwd().is_relative_to(folder):
        raise InputError(
            f"output.path: {folder} is a mount point or the working folder, which cannot be "
            "replaced in one step. Choose a folder inside it."
        )
    ours = _files_of_earlier_run(folder)
    if others := [f for f in list_files(folder) if f not in ours and not _is_litter(f)]:
        raise InputError(
            f"The output folder {folder} holds files that bigms did not write: {listing(others)}. "
            "Move them, or choose another folder."
        )
    return folder


@contextmanager
def publishing(path: str) -> Iterator[Path]:
    """Yields an empty folder, which replaces the one at `path` if the block succeeds."""
    folder = check_destination(path)
    # Beside the folder, since a rename cannot cross file systems.
    workshop = folder.with_name(f".{folder.name}.bigms")
    try:
        workshop.mkdir(parents=True, exist_ok=True)
        lock = FileLock(workshop / "lock").acquire(blocking=False)
    except Timeout:
        raise BigmsError(f"Another run is writing to {folder}. Wait, or choose another.") from None
    except PermissionError as error:
        raise InputError(f"output.path: no permission to write {error.filename}.") from None
    with lock:
        _tidy(workshop, folder)
        staging = workshop / f"staging-{uuid.uuid4().hex}"
        staging.mkdir()
        try:
            yield staging
            _sync([*staging.rglob("*"), staging])
            # A file may have been put there during the run.
            check_destination(path)
            _swap(staging, folder, workshop / "previous")
            _sync([folder.parent])
        finally:
            _tidy(workshop, folder)


def _is_litter(file: str) -> bool:
    return file.rpartition("/")[2] in _BROWSER_FILES


def _files_of_earlier_run(folder: Path) -> set[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / manifest.FILE).read_bytes())
        if record["format"] == manifest.FORMAT:
            return {manifest.FILE, *record["files"]}
    return set()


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
