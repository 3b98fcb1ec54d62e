"""Keeping what solvers and libraries print away from the host program's standard output.

Standard output, loggers and warnings filters belong to the whole process. Whichever threads use
the contexts here, and in whatever order they leave, all three end as they began.
"""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from .threads import pyomo_lock, shared_by_threads

Function = TypeVar("Function", bound=Callable[..., Any])

_LOGGERS = ("pyomo", "mpisppy")
_thread = threading.local()
# Calls that import a noisy library quietly. A spawned worker makes them before it gets a job.
IMPORT_STEPS: list[Callable[[], Any]] = []


class _ThreadFilter:
    """Stands in for `sys.stdout`, and drops what a muted thread writes."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()

    def write(self, text: str) -> int:
        return len(text) if getattr(_thread, "muted", False) else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@shared_by_threads
def _filtered_output() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    stream = sys.stdout
    sys.stdout = stand_in = _ThreadFilter(stream)
    try:
        yield
    finally:  # What others have set meanwhile stays.
        if sys.stdout is stand_in:
            sys.stdout = stream
        for logger, level in levels.items():
            if logger.level == logging.CRITICAL:
                logger.setLevel(level)


@contextmanager
def muted() -> Iterator[None]:
    """Drop what this thread prints, and what Pyomo and mpi-sppy log. We report their failures."""
    before, _thread.muted = getattr(_thread, "muted", False), True
    try:
        with _filtered_output():
            yield
    finally:
        _thread.muted = before


@contextmanager
def hushed(*, unless: bool = False) -> Iterator[None]:
    """For code that may call a Pyomo solver: mute it, with what the solver prints from C.

    Threads take turns here, since Pyomo's interfaces redirect the process's output themselves.
    Two of them at once leave it lost, or wait for each other's pipes.
    """
    with pyomo_lock, _filtered_output(), ExitStack() as stack:
        if not unless:
            nowhere = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(descriptor_sent_to(nowhere.fileno()))
            stack.enter_context(muted())
        yield


@contextmanager
def descriptor_sent_to(descriptor: int) -> Iterator[None]:
    """Redirect file descriptor 1, to which compiled code prints, past `sys.stdout`."""
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):  # The process may have no standard output.
            sys.stdout.flush()
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            stack.callback(sys.stdout.flush)
            os.dup2(descriptor, 1)
        yield


@shared_by_threads
def _filters_restored() -> Iterator[None]:
    with warnings.catch_warnings():
        yield


def restores_filters(function: Function) -> Function:
    """Decorate a public function, so that the last thread to leave one restores the filters.

    pandas saves and restores them too, and so may bring back those of another thread.
    """
    guarded: Function = _filters_restored()(function)
    return guarded


@contextmanager
def caught_warnings(**settings: Any) -> Iterator[Any]:
    """`warnings.catch_warnings`, which by itself leaves one thread's filters behind another's."""
    with _filters_restored(), warnings.catch_warnings(**settings) as raised:
        yield raised
