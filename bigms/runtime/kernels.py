"""Compiles loops over rows with Numba, once there are enough rows to repay loading it."""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
# Interpreting loops over this many items takes a fraction of the time that loading Numba does.
_items_left = 100_000
_IS_KEPT = "Compiling bigms's loops for this machine. That takes some seconds, and is done once."
_IS_LOST = (
    "Compiling bigms's loops for this machine. To keep them for the next run, set NUMBA_CACHE_DIR "
    "to a folder that can be written."
)


def kernel(*changed: str, may_reorder: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function a kernel: a loop that runs compiled, with the interpreter lock released.

    It takes numbers and arrays by position, and may write only to the arrays named in `changed`.
    Its first argument's size is the amount of work. It cannot call another kernel, and an index
    out of range is caught only if NUMBA_BOUNDSCHECK is set, as it is in the tests. With
    `may_reorder`, it adds floats in any order, which lets it add several at once.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        are_changed = [name in changed for name in inspect.signature(function).parameters]

        @functools.wraps(function)
        def call(*args: Any, **_: Any) -> T:
            global _items_left
            _items_left -= np.size(args[0])
            given = list(map(_prepared, args, are_changed))
            # Hashes overflow on purpose. A sum that does is refused once it is known.
            with np.errstate(all="ignore"):
                chosen: Callable[..., T] = (
                    function if _items_left > 0 else _compiled(function, may_reorder)
                )
                return chosen(*given)

        return call

    return decorate


def _prepared(value: Any, is_changed: bool) -> Any:
    """Give every array that is only read one type, so that a kernel compiles only once."""
    if is_changed or not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value).view()
    view.flags.writeable = False
    return view


@functools.cache
def _compiled(function: Callable[..., T], may_reorder: bool) -> Callable[..., T]:
    import numba

    options: dict[str, Any] = {"nogil": True, "fastmath": may_reorder and {"reassoc", "contract"}}
    try:
        compiled, notice = numba.njit(cache=True, **options)(function), _IS_KEPT
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        compiled, notice = numba.njit(**options)(function), _IS_LOST

    class Announcer(numba.core.event.Listener):
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is compiled:
                _say_once(notice)

        def on_end(self, event: Any) -> None: ...

    numba.core.event.register("numba:compile", Announcer())
    return cast(Callable[..., T], compiled)


@functools.cache
def _say_once(notice: str) -> None:
    logging.getLogger("bigms").warning(notice)
