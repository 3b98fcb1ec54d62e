"""Running under `mpiexec`."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .errors import ScengenError
from .runtime import in_processes, launched_ranks


def world() -> Any:
    """The communicator of all ranks, or None in a process that runs alone."""
    started = sys.modules.get("mpi4py.MPI")
    if launched_ranks() == 1 and not (started and started.Is_initialized()):
        return None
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
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


@contextmanager
def all_or_none(comm: Any) -> Iterator[None]:
    """End the whole job if this rank fails, since the others would wait for it for ever."""
    try:
        yield
    except Exception as error:
        if comm is None:
            raise
        text = f"{error}\n" if isinstance(error, ScengenError) else traceback.format_exc()
        sys.stderr.flush()
        os.write(2, f"Error on rank {comm.rank}: {text}".encode())
        time.sleep(0.3)  # The launcher drops output that it has not passed on by the abort.
        comm.Abort(1)
        raise


def wait_for_root(comm: Any) -> None:
    """A barrier that leaves the cores to the rank that is still at work."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


def from_root(comm: Any, value: Any) -> Any:
    if comm is None:
        return value
    wait_for_root(comm)
    return comm.bcast(value, root=0)


def own_share(comm: Any, count: int) -> np.ndarray:
    """This rank's part of `count` items, in order."""
    return np.array_split(np.arange(count), comm.size)[comm.rank]


def spread(comm: Any, work: Callable[[Any], Any], items: Sequence[Any], label: str) -> list[Any]:
    """Map over the ranks, or else over the cores. Every rank gets every result."""
    if comm is None:
        return in_processes(work, items, label)
    own = in_processes(work, items[comm.rank :: comm.size], label)
    wait_for_root(comm)
    parts = comm.allgather(own)
    return [parts[index % comm.size][index // comm.size] for index in range(len(items))]


def gathered(comm: Any, part: np.ndarray) -> np.ndarray:
    """Every rank's rows, in rank order, on every rank."""
    wait_for_root(comm)
    return np.concatenate(comm.allgather(part))


class Team:
    """Rank 0 leads, and the others do their share of each job that it asks for."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._jobs: dict[str, Callable[..., Any]] = {}

    def offer(self, **jobs: Callable[..., Any]) -> None:
        self._jobs |= jobs

    def owns(self, task: int) -> bool:
        return self._comm is None or task % self._comm.size == self._comm.rank

    def ask(self, job: str, *arguments: Any) -> list[Any]:
        """Every rank's answer."""
        return self._do(*from_root(self._comm, (job, arguments)))

    def lead(self, work: Callable[[], Any]) -> Any:
        """Run `work` on rank 0, while the others serve it. Every rank gets its result."""
        if self._comm is None or self._comm.rank == 0:
            return from_root(self._comm, (None, work()))[1]
        while (call := from_root(self._comm, None))[0] is not None:
            self._do(*call)
        return call[1]

    def _do(self, job: str, arguments: tuple[Any, ...]) -> list[Any]:
        own = self._jobs[job](*arguments)
        if self._comm is None:
            return [own]
        wait_for_root(self._comm)
        return self._comm.gather(own, root=0)
