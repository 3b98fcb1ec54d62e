"""The master with its integers: near the best decision to improve it, and in full for a bound.

With integers in the second stage, the cuts are those of its relaxation. A binary decision is
then evaluated exactly and ruled out, as in the integer L-shaped method of Laporte and Louveaux.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...lp.big_m import optimise
from ...lp.highs import SMALL_MIP_OPTIONS, LinearProgram
from ...lp.result import Result, Status, relative_gap
from ...support.tolerances import SOLVER_FEASIBILITY
from .candidate_search import CandidateSearch
from .master import Master

_LEAST_REACH, _NEARBY_NODES = 2, 100
_STEP_SHARE, _NEARLY_INTEGER = 0.05, 0.01
_NODES_A_STEP = 100
_LEAST_SCORE, _LEAST_STEP = 1e-9, 1e-3  # They keep the pseudocosts away from 0 and from infinity.

# A bound, a number that breaks ties, and the variables' lower and upper bounds.
Node = tuple[float, int, np.ndarray, np.ndarray]


def integer_master(search: CandidateSearch) -> Iterator[bool]:
    """Solve the master with its integers and add cuts, until the gap closes or none is new."""
    bounds, master = search.bounds, search.searched
    closely = False
    while not bounds.done:
        open_gap = min(relative_gap(bounds.cost, bounds.bound), 0.1)
        options = {
            **SMALL_MIP_OPTIONS,
            "mip_rel_gap": max(bounds.gap, open_gap * (not closely)) / 4,
        }
        found = _solve(search, master, master.program(), options)
        if found.status == Status.UNBOUNDED:
            if bounds.bound == -math.inf:  # Cuts further out will tell whether the model is.
                yield from search.relaxation()
            program = master.program()
            floored = program.with_rows(program.cost[None], bounds.bound * master.scale, np.inf)
            found = _solve(search, master, floored, options)
        if master.bounds_the_cost or found.status == Status.INFEASIBLE:
            bounds.note(bound=found.bound)
        learnt = not bounds.done and search.take_point(found.point, needed=True)
        if closely and not learnt:
            return
        closely = not learnt
        yield True


def around_relaxation(search: CandidateSearch, steps: int) -> Iterator[bool]:
    """The master with all its groups, and the integers free only where the relaxation's are not.

    That is RENS (Berthold, 2014). Later steps also free those in which the best decision differs.
    """
    bounds, master, centre = search.bounds, search.master, search.relaxed
    integers = np.flatnonzero(search.decomposition.stage.integer)
    for step in range(steps):
        if centre is None or bounds.done:
            return
        program, best = master.program(), search.best.decision if step else centre
        low, high = program.low.copy(), program.high.copy()
        low[integers] = np.floor(np.minimum(centre, best)[integers] + _NEARLY_INTEGER)
        high[integers] = np.ceil(np.maximum(centre, best)[integers] - _NEARLY_INTEGER)
        gap = max(bounds.gap, min(relative_gap(bounds.cost, bounds.bound), 0.01) / 10)
        options = {**SMALL_MIP_OPTIONS, "mip_rel_gap": gap, "mip_max_nodes": _NEARBY_NODES}
        found = _solve(search, master, replace(program, low=low, high=high), options)
        if not (found.cost < bounds.cutoff and search.take_point(found.point)) and step:
            return
        yield True


def nearby_master(search: CandidateSearch) -> Iterator[bool]:
    """Local branching (Fischetti and Lodi, 2003) on the master, around the best decision.

    The reach grows while steps gain, and past what has been searched around the same centre.
    """
    bounds, master = search.bounds, search.searched
    reach, least, centre = _LEAST_REACH, _LEAST_REACH, search.best
    while not bounds.done:
        least, centre = least if centre is search.best else _LEAST_REACH, search.best
        # A reach of half the integers would repeat the search of the full master.
        if bounds.decision is None or 2 * least > search.decomposition.stage.integer.sum():
            yield False
            continue
        program = _near(master.program(), centre.decision, reach)
        limits = {"mip_rel_gap": bounds.gap, "mip_max_nodes": _NEARBY_NODES}
        found = _solve(search, master, program, {**SMALL_MIP_OPTIONS, **limits})
        if not (found.cost < bounds.cutoff and search.take_point(found.point)):
            reach = least = 2 * reach
        else:
            reach = max(reach // 2, least) if centre is search.best else 2 * reach
        reach = min(reach, 2 * len(centre.decision))
        yield True


def _solve(
    search: CandidateSearch, master: Master, program: LinearProgram, options: Mapping[str, Any]
) -> Result:
    bounds, scale = search.bounds, master.scale
    clock = bounds.clock if bounds.timed else replace(bounds.clock, limit=math.inf)
    clock = clock if bounds.decision is None else clock.share(_STEP_SHARE)
    found = optimise(program, options, clock)
    return replace(found, cost=found.cost / scale, bound=found.bound / scale)


def _near(program: LinearProgram, centre: np.ndarray, reach: int) -> LinearProgram:
    """At most `reach` binaries change, and other integers by at most half as much each."""
    k = len(centre)
    integers = program.integer[:k]
    binary = program.binary[:k]
    low, high, room = (
        program.low.copy(),
        program.high.copy(),
        np.where(integers, reach // 2, np.inf),
    )
    low[:k], high[:k] = np.maximum(low[:k], centre - room), np.minimum(high[:k], centre + room)
    ways = np.zeros(len(low))
    ways[:k] = binary * (1 - 2 * centre)
    return replace(program, low=low, high=high).with_rows(
        ways[None], -np.inf, reach + ways[:k] @ centre
    )


def branch_and_cut(search: CandidateSearch) -> Iterator[bool]:
    """One search over the master, which gains its cuts at the leaves.

    Solving the master afresh for each cut would repeat the whole search every time. This dives
    from the open node of least bound, and ends early if a node is unbounded.
    """
    bounds, master, stage = search.bounds, search.searched, search.decomposition.stage
    numbers = itertools.count()
    waiting: list[Node] = [(-math.inf, next(numbers), stage.low, stage.high)]
    node: Node | None = None
    closed = math.inf  # The least bound of the nodes that are done with.
    gains = np.ones((2, 2, master.width))  # Pseudocosts, down and up: their sums and counts.
    last: tuple[int, int, float] | None = None
    for count in itertools.count(1):
        if count % _NODES_A_STEP == 0 or not (node or waiting) or bounds.done:
            open_bounds = [part[0] for part in (node, *waiting[:1]) if part]
            bounds.note(bound=min([closed, *open_bounds]))
            if not (node or waiting) or bounds.done:
                return
            yield True
        if search.overdue or (node is None and search.awaits(waiting[0][0])):
            search.evaluate_candidate()
        above, _, low, high = node or heapq.heappop(waiting)
        found, node = master.solve(low, high), None
        if found.status == Status.UNBOUNDED:
            return
        bound = max(above, found.bound) if master.bounds_the_cost or found.point is None else above
        if last is not None and math.isfinite(bound - above):
            gains[:, last[0], last[1]] += (bound - above) / last[2], 1
        last = None
        if bound >= bounds.cutoff:
            closed = min(closed, bound)
            continue
        if search.awaits(bound):  # The candidate may well make it needless.
            heapq.heappush(waiting, (bound, next(numbers), low, high))
            continue
        x = np.clip(found.point[: master.width], low, high)
        free = stage.integer & (low < high)
        slips = np.array([x - np.floor(x), np.ceil(x) - x])
        fractional = free & (slips.min(axis=0) > SOLVER_FEASIBILITY)
        if not fractional.any():
            if search.take_point(found.point, needed=True) or bounds.done:
                node = bound, next(numbers), low, high
                yield True
                continue
            if not free.any():
                closed = min(closed, bound)
                continue
        # Integer values that teach nothing may hide a big M, so they are branched on too.
        scores = (slips * gains[0] / gains[1] + _LEAST_SCORE).prod(axis=0)
        j = int(np.argmax(np.where(fractional if fractional.any() else free, scores, -1)))
        split = min(np.floor(x[j] + SOLVER_FEASIBILITY), high[j] - 1)
        below, beyond = high.copy(), low.copy()
        below[j], beyond[j] = split, split + 1
        children = [(bound, next(numbers), low, below), (bound, next(numbers), beyond, high)]
        way = int(x[j] - split > 0.5)
        node, last = children[way], (way, j, max(abs(split + way - x[j]), _LEAST_STEP))
        heapq.heappush(waiting, children[1 - way])
