"""Sharing work among threads, processes and MPI ranks.

`Workers` is the one way to do so. `ALONE` stands for this process and its cores, and `world()`
for all the ranks that `mpiexec` started, so that the same code runs in both cases.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from multiprocessing import current_process, get_all_start_methods, get_context
from typing import Any, TypeVar

import numpy as np

from .errors import ScengenError, check_choice, notice
from .output import caught_warnings
from .runtime import progress, thread_pools, worker_state
from .threads import pyomo_lock

Item = TypeVar("Item")
Answer = TypeVar("Answer")

WORKERS = "SCENGEN_WORKERS"  # The environment variable that says how worker processes start.

_MOST_CORES = 16
_SECONDS_WORTH_PROCESSES = 0.5
_SECONDS_WORTH_SPAWNING = 3.0  # About twice what a worker takes to import Pyomo and pandas.
_SECONDS_WORTH_A_NOTICE = 10.0
_SECONDS_A_MESSAGE = 0.05  # The work that a process is sent at a time.
_POLL_SECONDS = 0.002
_spawned_job = threading.Lock()  # One job at a time has the spawned workers.
_seconds_to_share = 0.0  # Of all the jobs so far that spawned workers could have shared.
_in_an_item = ContextVar("in_an_item", default=False)


@dataclass(frozen=True, eq=False)
class Workers:
    """The ranks of an MPI communicator, or without one this process. All make the same calls."""

    comm: Any = None

    def __reduce__(self) -> Any:
        return "ALONE" if self is ALONE else (Workers, (self.comm,))

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else self.comm.rank

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @property
    def cores(self) -> int:
        """How many tasks can run at once. A rank, or a worker process, already has its core."""
        if self.size > 1 or launched_ranks() > 1 or worker_state:
            return self.size
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return min(len(usable) if usable else os.cpu_count() or 1, _MOST_CORES)

    def map(
        self,
        work: Callable[[Item], Answer],
        items: Sequence[Item],
        label: str = "",
        *,
        threads: bool = False,
        slow: bool = False,
    ) -> list[Answer]:
        """`work` for each item, in order, on every rank. `label` names the progress bar.

        Ranks take the items in turn. A process that is alone uses `threads`, which pay only where
        `work` releases the GIL, or else worker processes. It starts those once the first items
        have shown the work to be long, or at once if it is known to be `slow`.
        """
        own = items[self.rank :: self.size]
        if threads:
            parts = self.from_all(_in_threads(work, own))
        else:
            parts = self.from_all(_in_processes(partial(_as_an_item, work), own, label, slow))
        return [parts[index % self.size][index // self.size] for index in range(len(items))]

    def own(self, count: int) -> np.ndarray:
        """This rank's consecutive part of `count` items."""
        return np.array_split(np.arange(count), self.size)[self.rank]

    def from_root(self, value: Any) -> Any:
        """Rank 0's value."""
        return value if self.comm is None else self._when_all_are_here().bcast(value, root=0)

    def from_all(self, value: Answer) -> list[Answer]:
        """Every rank's value, in the order of the ranks."""
        return [value] if self.comm is None else self._when_all_are_here().allgather(value)

    def joined(self, part: np.ndarray) -> np.ndarray:
        """The whole of an array, of which each rank has its `own` rows."""
        return part if self.comm is None else np.concatenate(self.from_all(part))

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """End the whole job if this rank fails, since the others would wait for it for ever."""
        try:
            yield
        except Exception as error:
            if self.comm is None:
                raise
            text = f"{error}\n" if isinstance(error, ScengenError) else traceback.format_exc()
            sys.stderr.flush()
            os.write(2, f"Error on rank {self.rank}: {text}".encode())
            time.sleep(0.3)  # The launcher drops output that it has not passed on by the abort.
            self.comm.Abort(1)
            raise

    def _when_all_are_here(self) -> Any:
        """A barrier that leaves the cores to the ranks that are still at work."""
        request = self.comm.Ibarrier()
        while not request.Test():
            time.sleep(_POLL_SECONDS)
        return self.comm


ALONE = Workers()


def world() -> Workers:
    """All ranks, or `ALONE` in a process that no launcher started."""
    started = sys.modules.get("mpi4py.MPI")
    if launched_ranks() == 1 and not (started and started.Is_initialized()):
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise ScengenError(
            "This run was started by an MPI launcher, but mpi4py or its MPI library is missing, "
            "so each process would run alone. Install the `mpi` extra (scengen-pyomo[mpi])."
        ) from None
    if MPI.COMM_WORLD.size == 1 < launched_ranks():
        raise ScengenError(
            "The launcher and mpi4py belong to different MPI libraries, so each process would "
            "run alone. Use the mpiexec of the `mpi` extra, or build mpi4py against this one."
        )
    return Workers(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 1 else ALONE


def launched_ranks() -> int:
    """How many processes an MPI launcher started, read without starting MPI."""
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    if "PMIX_RANK" in os.environ:
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    return 1


class Team:
    """For a search that runs on rank 0, while all ranks do their part of the jobs it asks for."""

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self._jobs: dict[str, Callable[..., Any]] = {}

    def offer(self, **jobs: Callable[..., Any]) -> None:
        self._jobs |= jobs

    def ask(self, job: str, *arguments: Any) -> Any:
        """Have every rank run the job. Returns rank 0's answer."""
        self.workers.from_root((job, arguments))
        return self._jobs[job](*arguments)

    def lead(self, search: Callable[[], Answer]) -> Answer:
        """Run the search on rank 0, while the others serve it. Every rank gets its result."""
        if self.workers.is_root:
            return self.workers.from_root((None, search()))[1]
        while True:
            job, content = self.workers.from_root(None)
            if job is None:
                return content
            self._jobs[job](*content)


def is_one_of_many() -> bool:
    """Whether this job is an item of a longer one, such as a period of a backtest."""
    return _in_an_item.get()


def _as_an_item(work: Callable[[Item], Answer], item: Item) -> Answer:
    before = _in_an_item.set(True)
    try:
        return work(item)
    finally:
        _in_an_item.reset(before)


def _in_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    if len(items) < 2 or ALONE.cores < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(ALONE.cores)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _in_processes(
    work: Callable[[Item], Answer], items: Sequence[Item], label: str, slow: bool
) -> list[Answer]:
    """Start here, and move to worker processes once the rest looks long enough to pay for them."""
    results: list[Answer] = []
    method = _start_method()
    seconds = _SECONDS_WORTH_PROCESSES if slow else 0.0  # For each item.
    with progress(label, total=len(items)) as bar:

        def keep(answer: Answer) -> None:
            results.append(answer)
            bar.update()

        while left := len(items) - len(results):
            if method != "off" and left > 1 and seconds * left > _SECONDS_WORTH_PROCESSES:
                if method == "fork":
                    # What fails there is done here instead, so that a real error comes up again.
                    forked = _forked(work, items[-left:], seconds)
                    with suppress(Exception), closing(forked) as answers:
                        for answer in answers:
                            keep(answer)
                elif _pays_to_spawn(seconds * left):
                    _with_spawned(work, items, seconds, results, keep)
                method = "off"
                continue
            started = time.perf_counter()
            keep(work(items[len(results)]))
            seconds = time.perf_counter() - started
    return results


def _start_method() -> str:
    """How workers start: "fork", "spawn" or "off". Only Linux's libraries are safe to fork."""
    method = os.environ.get(WORKERS) or ("fork" if sys.platform == "linux" else "spawn")
    check_choice(WORKERS, method, sorted({"fork", "spawn"} & {*get_all_start_methods()} | {"off"}))
    bundled = method == "spawn" and getattr(sys, "frozen", False)  # It has no Python to start.
    return "off" if ALONE.cores < 2 or current_process().daemon or bundled else method


def _pays_to_spawn(seconds: float) -> bool:
    """Workers are kept, so several jobs of middling length pay for their start as one long one."""
    global _seconds_to_share
    _seconds_to_share += seconds
    return _seconds_to_share > _SECONDS_WORTH_SPAWNING


def _with_spawned(
    work: Callable[[Item], Answer],
    items: Sequence[Item],
    seconds_each: float,
    results: list[Answer],
    keep: Callable[[Answer], None],
) -> None:
    """Add the other items' answers to `results`, in order, unless another job has the workers."""
    from .spawning import SharedJob

    job = SharedJob(work, items, seconds_each)
    if not _spawned_job.acquire(blocking=False):
        return
    try:
        job.start(min(ALONE.cores - 1, len(items) - len(results)), len(results))
        for index in range(len(results), len(items)):
            if (reply := job.reply_for(index, results)) is None:
                keep(work(items[index]))
                continue
            print(reply.printed, end="")
            for message in reply.raised:
                warnings.warn(message, stacklevel=2)
            keep(reply.answer)
    finally:
        job.close(at_once=len(results) < len(items))
        _spawned_job.release()
    if job.refusal and seconds_each * len(items) > _SECONDS_WORTH_A_NOTICE:
        notice(
            f"This job ran on one core, since it could not be copied to other processes: "
            f"{job.refusal}. Have build depend only on its row and on data that can be pickled."
        )


def _forked(
    work: Callable[[Item], Answer], items: Sequence[Item], seconds_each: float
) -> Generator[Answer, None, None]:
    count = min(ALONE.cores, len(items))
    chunk = max(1, min(int(_SECONDS_A_MESSAGE / seconds_each), len(items) // (4 * count)))
    pool = ProcessPoolExecutor(count, get_context("fork"), _become_worker, (work, items))
    try:
        with pyomo_lock, caught_warnings(action="ignore", category=DeprecationWarning):
            answers = pool.map(_work_on, range(len(items)), chunksize=chunk)
        for result, raised in answers:
            for message in raised:
                warnings.warn(message, stacklevel=2)
            yield result
    finally:
        pool.shutdown(cancel_futures=True)


def _become_worker(work: Callable[[Any], Any], items: Sequence[Any]) -> None:
    # The forking thread believes in HiGHS's and OpenMP's helper threads, which were not copied.
    worker_state.update(work=work, items=items, thread=ThreadPoolExecutor(1))
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    thread_pools().limit(limits=1)


def _work_on(index: int) -> tuple[Any, list[Any]]:
    worker = worker_state
    with warnings.catch_warnings(record=True) as raised:
        result = worker["thread"].submit(worker["work"], worker["items"][index]).result()
    return result, [warning.message for warning in raised]
