"""Compiles loops over rows with Numba, and keeps their machine code for later runs.

Numba takes a second to load even a cached function. So it only compiles, and later runs link the
code with llvmlite and call it by Numba's calling convention, which takes a twentieth of that.
"""

import ctypes
import functools
import hashlib
import inspect
import logging
import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np

from bigms.runtime.errors import BigmsError

P = ParamSpec("P")
T = TypeVar("T", bound=int | None)
Kind = tuple[str, int, bool] | None
"""An array's type, its number of axes, and whether it is written; None for an integer."""
# Interpreting the first number of steps takes as long as linking. Compiling waits for the second.
_WORTH_LINKING, _WORTH_COMPILING, _steps_taken = 40_000, 1_000_000, 0.0
_LINKING, _OWN_SOURCE = threading.Lock(), Path(__file__).read_bytes()
_COMPILING = "Compiling bigms's loops for this machine. That takes some seconds, and is done once."
_UNKEPT = "The compiled loops cannot be kept. Set XDG_CACHE_HOME to a folder that can be written."


def kernel(
    *changed: str,
    steps: Callable[..., float] = lambda first, *_: first.size,
    may_reorder: bool = False,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function a kernel: a loop that runs compiled, with the interpreter lock released.

    It takes integers and arrays by position, returns an integer or nothing, makes no array, and
    writes only to those named in `changed`. It may call its module's plain functions. `steps`
    estimates its work from its arguments, so that small jobs can interpret it. An index out of
    range is caught only if NUMBA_BOUNDSCHECK is set, as it is in the tests. With `may_reorder`,
    it adds floats in any order, which lets it add several at once.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        are_changed = tuple(name in changed for name in inspect.signature(function).parameters)
        # Read now, since an upgrade may replace the files while this process runs.
        source = Path(function.__code__.co_filename).read_bytes() + _OWN_SOURCE
        loop = _Loop(function, are_changed, may_reorder, source)

        @functools.wraps(function)
        def call(*args: Any, **_: Any) -> T:
            global _steps_taken
            _steps_taken += steps(*args)
            if _steps_taken > _WORTH_LINKING:
                with suppress(_NotCompiled):
                    return cast(T, _call_compiled(loop, args))
            # Hashes overflow on purpose. A sum that does is refused once it is known.
            with np.errstate(all="ignore"):
                return cast(Callable[..., T], function)(*args)

        return call

    return decorate


class _NotCompiled(Exception):
    """No code is kept for a kernel, and the work so far does not repay compiling it."""


class _Loop(NamedTuple):
    function: Callable[..., Any]
    are_changed: tuple[bool, ...]
    may_reorder: bool
    source: bytes


def _call_compiled(loop: _Loop, args: tuple[Any, ...]) -> int:
    # The slots for the result, and for an exception.
    slots, held = (ctypes.c_int64 * 2)(), []
    words, kinds = [ctypes.addressof(slots), ctypes.addressof(slots) + 8], list[Kind]()
    for value, is_changed in zip(args, loop.are_changed, strict=True):
        if isinstance(value, np.ndarray):
            held.append(array := np.require(value, requirements=["C", "A"]))
            if is_changed and not (array is value and value.flags.writeable):
                raise ValueError("A kernel writes only to contiguous arrays that can be written.")
            kinds.append((array.dtype.str, array.ndim, is_changed))
            # No owner counts references to it, hence the two null pointers.
            words += 0, 0, array.size, array.itemsize, array.ctypes.data
            words += array.shape + array.strides
        else:
            kinds.append(None)
            words.append(value)
    with _LINKING:
        run, _ = _linked(loop, tuple(kinds), len(words))
    if run(*words) not in (0, -2):
        raise IndexError(f"The kernel {loop.function.__name__} went out of bounds.")
    return int(slots[0])


@functools.cache
def _linked(loop: _Loop, kinds: tuple[Kind, ...], n_words: int) -> tuple[Callable[..., int], Any]:
    """Load a kernel's code, and return it with the engine that has to outlive it."""
    import llvmlite.binding as llvm

    names = loop.function.__globals__
    constants = [item for item in names.items() if isinstance(item[1], int | float)]
    about: list[Any] = [loop.function.__name__, kinds, constants]
    about += _processor(), llvm.llvm_version_info, os.environ.get("NUMBA_BOUNDSCHECK")
    key = hashlib.sha256(loop.source + repr(about).encode()).hexdigest()
    code = _kept(key, lambda: _compile(loop.function, loop.may_reorder, kinds, n_words))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * n_words)
    return prototype(engine.get_function_address("kernel")), engine


def _kept(name: str, make: Callable[[], bytes]) -> bytes:
    """Read code from the user's cache or, if it is absent or damaged, make it and put it there."""
    from platformdirs import user_cache_path

    # A user with no home, as in many containers, gets a RuntimeError.
    with suppress(OSError, RuntimeError):
        content = (user_cache_path("bigms") / name).read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    if _steps_taken < _WORTH_COMPILING:
        raise _NotCompiled
    _say_once(_COMPILING)
    code = make()
    try:
        # A reader that meets half a file only compiles for itself.
        path = user_cache_path("bigms", ensure_exists=True) / name
        path.write_bytes(hashlib.sha256(code).digest() + code)
    except (OSError, RuntimeError):
        _say_once(_UNKEPT)
    return code


def _compile(
    function: Callable[..., Any], may_reorder: bool, kinds: tuple[Kind, ...], n_words: int
) -> bytes:
    import llvmlite.binding as llvm
    import numba

    types = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(kind[0])), kind[1], "C", readonly=not kind[2])
        if kind
        else numba.int64
        for kind in kinds
    )
    # Without its runtime and its wrappers, the code needs only C's mathematics.
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options |= {"error_model": "numpy", "fastmath": may_reorder and {"reassoc", "contract"}}
    names = dict(function.__globals__)
    for name, value in names.items():
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            names[name] = numba.njit(**options)(FunctionType(value.__code__, names))
    compiled: Any = numba.njit(types, **options)(FunctionType(function.__code__, names))
    module = llvm.parse_assembly(compiled.inspect_llvm(types))
    entry = module.get_function(compiled.overloads[types].fndesc.mangled_name)
    needed = {f.name for f in module.functions if f.is_declaration and f.name[:5] != "llvm."}
    if needed - set(dir(math)) or len(list(entry.arguments)) != n_words:
        raise BigmsError(f"bigms cannot use Numba {numba.__version__}.", "Install an earlier one.")
    entry.name = "kernel"
    return bytes(_machine().emit_object(module))


@functools.cache
def _processor() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=3, jit=True)


@functools.cache
def _say_once(notice: str) -> None:
    logging.getLogger("bigms").warning(notice)
