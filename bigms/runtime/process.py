"""The running process: its signals, its allocator, and the code that it has loaded."""

import ctypes
import hashlib
import platform
import signal
from functools import cache
from pathlib import Path
from types import FrameType

from bigms.runtime import __version__

_is_finishing = False
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class Stopped(BaseException):
    """SIGTERM or Ctrl-C. It is no Exception, so that no library takes it for its own failure."""


def stop_on_signals() -> None:
    """Make SIGTERM and Ctrl-C raise `Stopped`, so that a run can clean up."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _stop)


def finish_regardless() -> None:
    """Ignore SIGTERM and Ctrl-C from here on, since the run can no longer be undone."""
    global _is_finishing
    _is_finishing = True


def _stop(number: int, frame: FrameType | None) -> None:
    if not _is_finishing:
        finish_regardless()
        raise Stopped(f"Stopped by {signal.Signals(number).name}. Earlier output is untouched.")


@cache
def reuse_freed_memory() -> None:
    """Keep glibc from handing each freed array back to the system.

    Dask starts workers with a setting that does so, and page faults then take as long as the scan.
    """
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_TRIM_THRESHOLD, 128 << 20)


def release_freed_memory() -> None:
    """Hand back what one stage freed, since the next may run on other threads' heaps."""
    if libc := _glibc():
        libc.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if platform.system() == "Linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


@cache
def describe_build() -> str:
    """Identify this code, to compare a driver with its workers. Commits can share a version."""
    # Importing this would add a third to the time of --help.
    from importlib import metadata

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    # Tasks carry these two libraries' objects, which only the same version can read.
    libraries = " and ".join(f"{name} {metadata.version(name)}" for name in ("polars", "formulaic"))
    return f"bigms {__version__} ({source.hexdigest()[:8]}) with {libraries}"
