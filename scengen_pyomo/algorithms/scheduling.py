"""Several algorithms for the best decision, run in turns.

An algorithm is a generator that yields after each step: True if it did something, False if it
waits for another algorithm, or the future of a thread that it waits for.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

from ..lp.result import Result, Status
from ..support.clock import Clock
from ..support.errors import ScengenError
from .bounds import Bounds
from .lshaped.trust_region import Unbounded
from .reduced_forms import ReducedForms

Algorithm = Iterator[bool | Future[Result]]
Take = Callable[[Result, bool], object]  # A solve that has a point, and whether to evaluate it now.

_GROWTH = 2
_POLL_SECONDS = 0.05
_SET_SHARE = 0.35  # Of a time limit, for one reduced set.
# `rescue` starts after this many infeasible decisions, or this share of a time limit.
_MISSES, _PATIENT_SHARE = 3, 0.3
_RESCUE_GROWTH = 5
_STEPS_PER_SET = 20  # What the others get meanwhile, when no clock may decide.


def take_turns(algorithms: Sequence[Algorithm], bounds: Bounds) -> None:
    """Under a time limit each gets as many seconds. Otherwise as many steps, which repeats."""
    used = dict.fromkeys(algorithms, 0.0)
    waiting: dict[Algorithm, object] = {}
    try:
        while not bounds.done:
            ready = [algorithm for algorithm in used if algorithm not in waiting]
            if not ready:
                if not (futures := [what for what in waiting.values() if isinstance(what, Future)]):
                    break
                wait(futures, _POLL_SECONDS)
                waiting.clear()
                continue
            algorithm, started = min(ready, key=used.__getitem__), time.monotonic()
            step = next(algorithm, None)
            if step is None:
                del used[algorithm]
            elif step is True:
                used[algorithm] += (
                    time.monotonic() - started if bounds.clock.limit < math.inf else 1
                )
                for rested in waiting:  # Waiting earns no turns.
                    used[rested] = max(used[rested], min(used[other] for other in ready))
            else:
                waiting[algorithm] = step
                continue
            waiting.clear()
        for algorithm in () if bounds.proven else used:
            next(algorithm, None)  # Its last word may be a bound.
    finally:
        for algorithm in algorithms:  # A solve in a thread must be stopped.
            getattr(algorithm, "close", lambda: None)()


def after(steps: int, algorithm: Algorithm) -> Algorithm:
    """The algorithm, once it has left this many turns to the others."""
    for _ in range(steps):
        yield True
    yield from algorithm


def once(ready: Callable[[], bool], algorithm: Algorithm) -> Algorithm:
    """The algorithm, from when `ready` holds."""
    while not ready():
        yield False
    yield from algorithm


def rescue(sets: ReducedForms, bounds: Bounds, take: Take) -> Algorithm:
    """Any decision that holds in every row, or a proof that none does, however long that takes.

    It is for models whose cuts cannot tell which decisions fail.
    """
    clock, size = bounds.clock, sets.first_size
    while bounds.misses < _MISSES and clock.left and clock.seconds < _PATIENT_SHARE * clock.limit:
        if bounds.decision is not None:
            return
        yield False
    while (
        bounds.decision is None and not bounds.proven and size < len(sets.program) * _RESCUE_GROWTH
    ):
        try:
            job = sets.job(size, relaxed=False, any_will_do=True)
        except ScengenError:  # It would not fit into memory.
            return
        found = job(Clock())
        if found.point is not None:
            take(found, True)
        bounds.note(bound=found.bound)
        size *= _RESCUE_GROWTH


def growing_sets(
    sets: ReducedForms,
    bounds: Bounds,
    take: Take,
    size: int,
    *,
    relaxed: bool,
    beside: bool,
) -> Algorithm:
    """Extensive forms of ever more rows. If `beside`, they run in a thread while others go on."""
    count, bounding, failures = len(sets.program), False, 0
    with ThreadPoolExecutor(1) as pool:
        while not bounds.done and bounds.clock.left:
            whole = _GROWTH * size > count
            try:
                if bounding and not whole:
                    job = sets.job_on_means(size)
                else:
                    rough = not relaxed and bounds.decision is None
                    job = sets.job(
                        count if whole else size, relaxed=relaxed and not whole, first=rough
                    )
            except ScengenError:  # It would not fit into memory.
                if bounds.decision is None:
                    raise
                return
            clock = bounds.clock.share(1 if whole else _SET_SHARE)
            if beside:
                own = Clock(clock.limit, clock.started)
                future = pool.submit(job, own)
                try:
                    while not bounds.done and not future.done():
                        yield future
                finally:
                    own.interrupt.set()
            found = future.result() if beside else job(clock)
            if whole and found.status == Status.UNBOUNDED:
                raise Unbounded
            misses = bounds.misses
            bounds.note(bound=found.bound)
            if found.point is not None:
                take(found, whole)
            if whole:
                bounds.cut_short = found.status == Status.TIME_LIMIT
                return
            bounding = beside and relaxed and not bounding and sets.means_give_a_bound
            # Without cuts, a decision that fails in other rows teaches little, so they grow faster.
            failures = failures + 1 if bounds.misses > misses and not relaxed else 0
            size *= _GROWTH ** (failures + (found.status != Status.TIME_LIMIT))
            for _ in range(1 if beside else _STEPS_PER_SET):
                yield True
