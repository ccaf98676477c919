"""Refuses to work in a process that was forked after Polars started its threads.

A fork copies no threads, so Polars would wait there for ever.
"""

import glob
import os
import re
from contextlib import suppress

from bigms.runtime.errors import BigmsError

# Importing Polars starts other threads, which do no harm.
_POOL_THREAD = re.compile(rb"polars-\d|async-executor")
_had_threads = _lost_threads = False


def watch_forks() -> None:
    """Have each forked child note whether it lost Polars' threads."""
    if os.name == "posix":
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Fail in a forked child where Polars would hang."""
    if _lost_threads:
        raise BigmsError(
            "This process was forked from one that had already used Polars, and would hang.",
            'Start processes with spawn, as in multiprocessing.get_context("spawn").Pool().',
        )


def _before_fork() -> None:
    global _had_threads
    # Only Linux has these files, and only there does Python fork by default.
    for path in glob.glob("/proc/self/task/*/comm"):
        with suppress(OSError), open(path, "rb") as name:
            _had_threads |= bool(_POOL_THREAD.match(name.read()))


def _in_child() -> None:
    global _lost_threads
    _lost_threads = _had_threads
