"""The machine: compiled code, cores, memory and progress bars."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from multiprocessing import current_process, get_context, parent_process
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

from .errors import ScengenError

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_WORTH_PROCESSES = 0.5
_worker: dict[str, Any] = {}
_bars: WeakSet[Any] = WeakSet()
_blas_lock = threading.Lock()


def compiled(function: Callable[..., Any], *, makes_arrays: bool = True) -> Callable[..., Any]:
    """Compile with numba on first call. The code is cached on disk and releases the GIL."""
    import numba

    # Reordered sums let loops use vector instructions; infinities and NaN keep their meaning.
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "nsz", "contract"}}
    function.__qualname__ += _kernels_digest(Path(function.__code__.co_filename).parent)
    try:
        return numba.njit(cache=True, _nrt=makes_arrays, **settings)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(_nrt=makes_arrays, **settings)(function)


def compiled_lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that makes no array. Counting references to its arrays would cost more than it."""
    return compiled(function, makes_arrays=False)


@cache
def _kernels_digest(folder: Path) -> str:
    """Names the cached code, since numba would not see a change in a callee's file."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return f"_{zlib.crc32(b''.join(text for text in sources if b'@compiled' in text)):08x}"


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads slow small matrices down on a busy machine, and their count changes the rounding.

    Only the first caller sets the limit, since a second would save it as the count to go back to.
    """
    with ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def launched_ranks() -> int:
    """How many processes an MPI launcher started, read without starting MPI."""
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    if "PMIX_RANK" in os.environ:
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    return 1


def cores() -> int:
    """The cores that one call may use. MPI ranks, and workers, already take them."""
    if launched_ranks() > 1 or _worker:
        return 1
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(len(usable) if usable else os.cpu_count() or 1, 16)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map on all cores. It pays only where `work` releases the GIL."""
    if min(cores(), len(items)) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_processes(work: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """Map here, and move to worker processes once the rest looks long enough to pay for them."""
    results: list[Result] = []
    # Only a forked worker is sure to hold the caller's model, with all that it has set so far.
    may_move = cores() > 1 and sys.platform == "linux" and not current_process().daemon
    with progress(label, total=len(items)) as bar:
        while len(results) < len(items):
            started = time.perf_counter()
            results.append(work(items[len(results)]))
            bar.update()
            rest, seconds = items[len(results) :], time.perf_counter() - started
            if may_move and len(rest) > 1 and seconds * len(rest) > _SECONDS_WORTH_PROCESSES:
                may_move = False
                # What fails there is done here instead, so that a real error comes up again.
                with suppress(Exception), closing(_forked(work, rest, seconds)) as answers:
                    for result in answers:
                        results.append(result)
                        bar.update()
    return results


def _forked(
    work: Callable[[Item], Result], items: Sequence[Item], seconds: float
) -> Generator[Result, None, None]:
    workers = min(cores(), len(items))
    batch = max(1, min(int(0.05 / seconds), len(items) // (4 * workers)))
    pool = ProcessPoolExecutor(workers, get_context("fork"), _become_worker, (work, items))
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            answers = pool.map(_work_on, range(len(items)), chunksize=batch)
        for result, raised in answers:
            for message in raised:
                warnings.warn(message, stacklevel=2)
            yield result
    finally:
        pool.shutdown(cancel_futures=True)


def _become_worker(work: Callable[[Any], Any], items: Sequence[Any]) -> None:
    # The forking thread believes in HiGHS's and OpenMP's helper threads, which were not copied.
    _worker.update(work=work, items=items, thread=ThreadPoolExecutor(1))
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _thread_pools().limit(limits=1)


def _work_on(index: int) -> tuple[Any, list[Any]]:
    with warnings.catch_warnings(record=True) as raised:
        result = _worker["thread"].submit(_worker["work"], _worker["items"][index]).result()
    return result, [warning.message for warning in raised]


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
    if needed < 2**27:
        return
    free = _free_memory()
    if needed > free:
        raise ScengenError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {cure}"
        )


def _free_memory() -> float:
    import psutil

    free = float(psutil.virtual_memory().available)
    used = psutil.Process().memory_info()
    with suppress(OSError, ValueError):  # A container's limit, which psutil does not see.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        free = min(free, limit - used.vms) if limit > 0 else free
    return free
