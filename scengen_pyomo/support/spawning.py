"""Spawned worker processes, for systems where forking is not possible or not safe.

A worker takes a second or two to start, so this process goes on with the first items while the
workers take the last. One of them also repeats an item of ours, and no answer of theirs counts
unless that one is the same. The workers then wait for the next job.
"""

from __future__ import annotations

import dataclasses
import gc
import io
import itertools
import math
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, NamedTuple

import numpy as np
import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor

from .runtime import collect_less_often, free_memory, worker_state
from .snapshot import Snapshot, Unfaithful, forget_own_modules
from .threads import pyomo_lock

_IDLE_SECONDS = 300  # Then a worker ends.
_SECONDS_A_MESSAGE = 0.25  # The work that a worker is sent at a time.
_SECONDS_TO_WIND_UP = 2.0  # A worker that may be busy for longer with a finished job is ended.
_POLL_SECONDS = 0.1  # Windows delivers no Ctrl-C during a wait.
_WATCH_SECONDS = 0.5
_WORKER_BYTES = 300e6  # Before its copies of the job.
_COPIES_OF_A_JOB = 4
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

# Each executor has one worker, so that a job is sent to each worker once.
_executors: dict[int, Any] = {}
_job_numbers = itertools.count()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executors.clear)


class Reply(NamedTuple):
    """A worker's answer to one item, with the warnings and the text that came with it."""

    answer: Any
    raised: list[Any]
    printed: str


class SharedJob:
    """Items that this process takes from the front, and spawned workers from the back.

    Attributes:
        refusal: Why the workers cannot help with this job, once that is known.
    """

    def __init__(
        self, work: Callable[[Any], Any], items: Sequence[Any], seconds_each: float
    ) -> None:
        self._work, self._items, self._seconds_each = work, items, seconds_each
        self._number, self._changed = next(_job_numbers), threading.Condition()
        self._front, self._back, self._count = 0, len(items), 0
        self._repeated = 0
        self._to_repeat = self._verified = False
        self._replies: dict[int, Reply] = {}
        self._in_hand: dict[int, range] = {}
        self.refusal = ""

    def start(self, count: int, done: int) -> None:
        """Have up to `count` workers join, once this process has `done` so many items."""
        self._front, self._repeated, self._to_repeat = done + 1, max(done - 1, 0), True
        try:
            with pyomo_lock:
                snapshot = Snapshot.of((self._work, self._items))
                size = _WORKER_BYTES + _COPIES_OF_A_JOB * len(snapshot.content)
                self._count = min(count, len(_executors) + int(free_memory() / size))
                for worker in range(self._count):
                    loaded = _submit(worker, _load, self._number, snapshot)
                    threading.Thread(target=self._feed, args=(worker, loaded), daemon=True).start()
        except Exception as error:  # Pickling runs any class's own code.
            self._refuse(error)

    def reply_for(self, index: int, earlier: Sequence[Any]) -> Reply | None:
        """A worker's reply for the next item, or None if that item is left to this process."""
        with self._changed:
            self._front = index + 1
            while not self.refusal:
                if not self._verified and self._repeated in self._replies and earlier:
                    theirs, ours = self._replies[self._repeated].answer, earlier[self._repeated]
                    with suppress(Exception):  # What cannot be compared is not known to be equal.
                        self._verified = same(theirs, ours)
                    if not self._verified:
                        self._refuse(Unfaithful("a worker's answer differs from this process's"))
                elif index < self._back:
                    return None
                elif self._verified and index in self._replies:
                    return self._replies.pop(index)
                elif any(index in own or self._repeated in own for own in self._in_hand.values()):
                    self._changed.wait(_POLL_SECONDS)
                else:  # It failed there, and a real error comes up again here.
                    return None
        return None

    def close(self, *, at_once: bool) -> None:
        """Leave the workers for the next job, but end those that would go on with this one."""
        with self._changed:
            self._back, self._to_repeat, busy = 0, False, set(self._in_hand)
        for worker in range(self._count):
            if worker in busy and (at_once or self._seconds_each > _SECONDS_TO_WIND_UP):
                _executors.pop(worker).shutdown(kill_workers=True)
            elif worker in _executors:
                with suppress(RuntimeError):
                    _executors[worker].submit(_unload)

    def _feed(self, worker: int, loaded: Future[None]) -> None:
        """A thread's loop that keeps one worker busy, until it fails or no item is left."""
        try:
            loaded.result()
            while indices := self._take(worker):
                sent = _executors[worker].submit(_work_on, self._number, indices).result()
                replies = dict(zip(indices, pickle.loads(sent), strict=True))
                with self._changed:
                    self._replies |= replies
        except Unfaithful as error:
            self._refuse(error)
        except ChildProcessError as error:
            # Another item's error may be real. This process will meet it, or else do without.
            if worker not in self._in_hand or self._repeated in self._in_hand[worker]:
                self._refuse(error)
        except Exception:  # The worker has ended, as on Ctrl-C.
            return
        finally:
            with self._changed:
                self._in_hand.pop(worker, None)
                self._changed.notify_all()

    def _take(self, worker: int) -> range:
        """The next items for a worker. They get fewer towards the end, so that all end together."""
        with self._changed:
            self._changed.notify_all()
            if self._to_repeat:
                taken, self._to_repeat = range(self._repeated, self._repeated + 1), False
            else:
                left = 0 if self.refusal else max(self._back - self._front, 0)
                most = min(
                    int(_SECONDS_A_MESSAGE / self._seconds_each), left // (2 * self._count + 2)
                )
                taken = range(self._back - min(max(most, 1), left), self._back)
                self._back = taken.start
            self._in_hand[worker] = taken
            if not taken:
                del self._in_hand[worker]
            return taken

    def _refuse(self, error: BaseException) -> None:
        with self._changed:
            self.refusal = self.refusal or str(error).partition("\n")[0] or type(error).__name__


def same(left: Any, right: Any) -> bool:
    """Whether two answers are equal in every digit. An object's `seconds` may differ."""
    if type(left) is not type(right):
        return False
    if isinstance(left, np.ndarray):
        flat = (left.ravel().tolist(), right.ravel().tolist())
        equal = (
            np.array_equal(left, right, equal_nan=True) if left.dtype.kind == "f" else same(*flat)
        )
        return equal and (left.shape, left.dtype) == (right.shape, right.dtype)
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(same, left, right))
    if isinstance(left, dict):
        return same(list(left.items()), list(right.items()))
    if isinstance(left, float | np.floating):
        return bool(left == right) or (math.isnan(left) and math.isnan(right))
    if hasattr(left, "equals"):  # Tables of pandas.
        return bool(left.equals(right))
    if dataclasses.is_dataclass(left):
        names = [field.name for field in dataclasses.fields(left) if field.name != "seconds"]
        return all(same(getattr(left, name), getattr(right, name)) for name in names)
    if type(left).__eq__ is object.__eq__ and hasattr(left, "__dict__"):
        return left is right or same(vars(left), vars(right))
    return bool(left == right)


def _submit(worker: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Give a call to a worker, which is started if it is not running."""
    if worker in _executors:
        with suppress(BrokenExecutor), _ctrl_c_held_back():
            return _executors[worker].submit(function, *arguments)
    # With one seed for hashes, all workers go through a set in the order of the one that we check.
    seed = os.environ.get("PYTHONHASHSEED", "")
    environment = _ONE_THREAD | {"PYTHONHASHSEED": seed if seed.isdigit() else "0"}
    _executors[worker] = ProcessPoolExecutor(
        1,
        timeout=_IDLE_SECONDS,
        initializer=_become_worker,
        initargs=(os.getpid(),),
        env=environment,
    )
    with _ctrl_c_held_back():
        return _executors[worker].submit(function, *arguments)


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A process that starts here inherits the mask, and prints no traceback while it imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _become_worker(parent: int) -> None:
    """As a forked worker does, this one ends on Ctrl-C without a word. It ends with its parent."""

    def end_with_parent() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    threading.Thread(target=end_with_parent, daemon=True).start()
    collect_less_often()
    # loky would take a large job for a leak, and replace the worker that holds it.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Send an error back as text, since a class of the user's would replace the parent's own."""
    try:
        yield
    except (Unfaithful, BrokenExecutor):
        raise
    except (Exception, SystemExit) as error:
        raise ChildProcessError(f"{type(error).__name__}: {error}") from None


@_plain_errors()
def _load(number: int, snapshot: Snapshot) -> None:
    worker_state["number"] = None
    work, items = snapshot.restore(_ONE_THREAD)
    worker_state.update(number=number, work=work, items=items, snapshot=snapshot)


def _unload() -> None:
    worker_state.clear()
    forget_own_modules()
    os.chdir(sys.prefix)  # Windows cannot delete a folder that a process is in.
    gc.collect()


@_plain_errors()
def _work_on(number: int, indices: range) -> bytes:
    """The pickled replies. Plain pickle sends no class back, which would replace the parent's."""
    if worker_state.get("number") != number:
        raise BrokenExecutor("The worker has turned to another job.")
    replies = []
    for index in indices:
        with warnings.catch_warnings(record=True) as raised, redirect_stdout(io.StringIO()) as text:
            answer = worker_state["work"](worker_state["items"][index])
        replies.append(Reply(answer, [warning.message for warning in raised], text.getvalue()))
    worker_state["snapshot"].check_imports()
    return pickle.dumps(replies)
