"""What lets several threads of the host program call us at once."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")


class ForkSafeLock:
    """A reentrant lock that is free in a forked process, where its holder no longer runs."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class cached_property(functools.cached_property[Value]):
    """Without Python 3.11's lock, which all instances share.

    A thread that held it would deadlock with one that holds `pyomo_lock`, or with a forked worker.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def shared_by_threads(change: Callable[[], Iterator[None]]) -> Callable[[], Any]:
    """`contextmanager` for a change to the process: the first in makes it, the last out undoes it.

    Otherwise a thread would save another's change as the state to go back to.
    """
    lock, undo, inside = ForkSafeLock(), ExitStack(), 0

    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal inside
        with lock:
            if not inside:
                undo.enter_context(contextmanager(change)())
            inside += 1
        try:
            yield
        finally:
            with lock:
                inside -= 1
                if not inside:
                    undo.close()

    return shared


# Held wherever Pyomo is not safe for threads, and while we fork: a worker that inherited the pipes
# of a running solver would keep them open, and Pyomo would wait for it.
pyomo_lock = ForkSafeLock()
