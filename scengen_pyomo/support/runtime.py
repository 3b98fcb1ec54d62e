"""The machine: BLAS threads, memory and progress bars."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from multiprocessing import parent_process
from pathlib import Path
from typing import Any
from weakref import WeakSet

from .errors import ScengenError

_BYTES_WORTH_A_CHECK = 2**27
_bars: WeakSet[Any] = WeakSet()
_blas_lock = threading.Lock()
# In a worker process, the job that it holds. Elsewhere it is empty.
worker_state: dict[str, Any] = {}


def collect_less_often() -> None:
    """For a process of our own. Imports and Pyomo make a great many objects that last."""
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads slow small matrices down on a busy machine, and their count changes the rounding.

    Only the first caller sets the limit, since a second would save it as the count to go back to.
    """
    with ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(thread_pools().limit(limits=1, user_api="blas"))
        yield


@cache
def thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress(label: str, items: Iterable[Any] | None = None, total: int | None = None) -> Any:
    """A progress bar, on a terminal alone, that appears only once the work proves long.

    Only the outermost one shows, and only in the first process.
    """
    from tqdm import tqdm

    watched = False
    with suppress(AttributeError, ValueError):  # There is none, or Pyomo has just closed its own.
        watched = sys.stderr.isatty()
    hidden = not watched or any(not bar.disable for bar in _bars) or not _is_first_process()
    settings = {"leave": False, "delay": 1.5, "mininterval": 0.2, "disable": hidden}
    bar = tqdm(items, desc=label, total=total, **settings)
    if not hidden:
        _bars.add(bar)
    return bar


def _is_first_process() -> bool:
    ranks = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return parent_process() is None and all(os.environ.get(name, "0") == "0" for name in ranks)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Refuse work that needs more than `needed` bytes of free memory, before it starts."""
    if needed < _BYTES_WORTH_A_CHECK:
        return
    free = free_memory()
    if needed > free:
        raise ScengenError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {cure}"
        )


def free_memory() -> float:
    """The bytes that this process may still take."""
    import psutil

    free = float(psutil.virtual_memory().available)
    used = psutil.Process().memory_info()
    with suppress(OSError, ValueError):  # A container's limit, which psutil does not see.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        free = min(free, limit - used.vms) if limit > 0 else free
    return free
