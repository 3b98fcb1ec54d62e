"""Kernels: loops that numba compiles. It is imported only once one of them needs it."""

from __future__ import annotations

import functools
import math
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import tolerances
from .threads import ForkSafeLock

Function = Callable[..., Any]

# Reordered sums let loops use vector instructions; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "nsz", "contract"}
# Python takes about as long for these steps as numba takes to load.
_MOST_INTERPRETED_STEPS = 300_000
# What the simplex method's kernel takes to load and to compile, and the share of a time limit that
# may go to either.
_LOADING_SECONDS, _COMPILING_SECONDS, _WAITING_SHARE = 0.7, 25.0, 0.25
_SECONDS_WORTH_COMPILING = 5.0

_lock = ForkSafeLock()
_seconds_done_without = 0.0
_time_limits: list[float] = []  # Of the jobs that are running.
_dispatchers: dict[Function, Callable[[], Any]] = {}
_in_memory: set[Function] = set()
_unknown_to_numba: list[tuple[Function, Function, dict[str, Any]]] = []


def compiled(function: Function, *, makes_arrays: bool = True) -> Function:
    """Compile with numba on first call. The code is cached on disk and releases the GIL."""
    options = {"fastmath": _FAST_MATH, "_nrt": makes_arrays}
    machine_code = _on_first_use(function, options)

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        answer = machine_code()(*arguments)
        _in_memory.add(kernel)
        return answer

    _dispatchers[kernel] = machine_code
    _unknown_to_numba.append((kernel, function, options))
    return kernel


def compiled_lean(function: Function) -> Function:
    """`compiled` for a function that makes no array, without numba's costly reference counts."""
    return compiled(function, makes_arrays=False)


def compiled_when_busy(steps: Callable[..., int]) -> Callable[[Function], Function]:
    """For a kernel that runs as Python until its calls in this process add up to many steps.

    `steps` takes the kernel's arguments, and estimates how often its innermost loop runs. Both
    forms must give the same digits. So its arithmetic is not reordered, it adds up in loops of its
    own, and the functions that it calls are `compiled_with_caller`.
    """

    def decorate(function: Function) -> Function:
        machine_code, taken = _on_first_use(function, {"fastmath": False}), 0

        @functools.wraps(function)
        def kernel(*arguments: Any) -> Any:
            nonlocal taken
            taken += steps(*arguments)
            return (function if taken <= _MOST_INTERPRETED_STEPS else machine_code())(*arguments)

        return kernel

    return decorate


def compiled_with_caller(function: Function) -> Function:
    """For a function that is compiled where a kernel calls it, and is plain Python elsewhere."""
    _unknown_to_numba.append((function, function, {"fastmath": False}))
    return function


@contextmanager
def under_time_limit(seconds: float) -> Iterator[None]:
    """For a job that would rather do without a kernel than wait long for it."""
    _time_limits.append(seconds)
    try:
        yield
    finally:
        _time_limits.remove(seconds)


def is_compiled(kernel: Function) -> bool:
    """Whether a `compiled` kernel needs no compiling, as this run or an earlier one has done it."""
    return kernel in _in_memory or _is_on_disk(kernel)


def is_worth_the_wait(kernel: Function, seconds_without: float) -> bool:
    """Whether to call a `compiled` kernel, for work that takes these rough seconds without it.

    It is compiled only once such work has added up, and never at the cost of a time limit.
    """
    global _seconds_done_without
    allowed = _WAITING_SHARE * min(_time_limits, default=math.inf)
    if kernel in _in_memory or (allowed >= _LOADING_SECONDS and _is_on_disk(kernel)):
        return True
    _seconds_done_without += seconds_without
    if allowed < _COMPILING_SECONDS or _seconds_done_without < _SECONDS_WORTH_COMPILING:
        return False
    _say_compiling()
    return True


@functools.cache
def _say_compiling() -> None:
    """Once, and also where there is no terminal, or the wait would look like a hang."""
    if sys.stderr is not None:
        print("Compiling the solver, which is done once and takes half a minute.", file=sys.stderr)


@functools.cache
def _is_on_disk(kernel: Function) -> bool:
    dispatcher = _dispatchers[kernel]()
    folder, name = dispatcher.stats.cache_path, dispatcher.py_func.__qualname__
    return folder is not None and any(Path(folder).glob(f"*{name}*.nbi"))


def _on_first_use(function: Function, options: dict[str, Any]) -> Callable[[], Function]:
    """What returns the function's one numba dispatcher."""
    made: list[Function] = []

    def machine_code() -> Function:
        if not made:
            with _lock:
                made.append(made[0] if made else _dispatcher(function, options))
        return made[0]

    return machine_code


def _dispatcher(function: Function, options: dict[str, Any]) -> Function:
    """Hand a kernel to numba, with all that it may call.

    A function that another kernel calls gets no entry from Python, which would take longer to
    compile than the function itself.
    """
    import numba
    from numba.extending import overload

    shared = {"error_model": "numpy", "no_cfunc_wrapper": True}
    while _unknown_to_numba:
        called, source, own = _unknown_to_numba.pop()
        overload(called, jit_options=shared | own, strict=False)(_for_any_types(source))
    function.__qualname__ += _digest(Path(function.__code__.co_filename).parent)
    try:
        return numba.njit(cache=True, nogil=True, **shared, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(nogil=True, **shared, **options)(function)


def _for_any_types(function: Function) -> Function:
    return lambda *types: function


@functools.cache
def _digest(folder: Path) -> str:
    """Names the cached code, since numba would not see a changed callee, option or tolerance."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    code = b"".join(text for text in sources if b"@compiled" in text) + Path(__file__).read_bytes()
    names = [name for name in dir(tolerances) if name.isupper() and name.encode() in code]
    used = [getattr(tolerances, name) for name in names]
    return f"_{zlib.crc32(code + repr(used).encode()):08x}"
