"""Branch and cut: one search over the master, which gains its cuts at the leaves.

Solving the master afresh for each cut would repeat the whole search every time.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...lp.result import Status
from ...support.tolerances import SOLVER_FEASIBILITY
from .candidate_search import CandidateSearch

_NODES_A_STEP = 100
_LEAST_SCORE, _LEAST_STEP = 1e-9, 1e-3  # They keep the pseudocosts away from 0 and from infinity.

# A bound, a number that breaks ties, and the variables' lower and upper bounds.
Node = tuple[float, int, np.ndarray, np.ndarray]


def branch_and_cut(search: CandidateSearch) -> Iterator[bool]:
    """It dives from the open node of least bound, and ends early if a node is unbounded."""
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
