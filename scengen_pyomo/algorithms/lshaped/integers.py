"""The master with its integers: near the best decision to improve it, and in full for a bound.

With integers in the second stage, the cuts are those of its relaxation. A binary decision is
then evaluated exactly and ruled out, as in the integer L-shaped method of Laporte and Louveaux.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...lp.big_m import optimise
from ...lp.highs import SMALL_MIP_OPTIONS, LinearProgram
from ...lp.result import Result, Status, relative_gap
from .candidate_search import CandidateSearch
from .master import Master

_LEAST_REACH, _NEARBY_NODES = 2, 100
_STEP_SHARE, _NEARLY_INTEGER = 0.05, 0.01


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
            floored = _with_row(program, program.cost, bounds.bound * master.scale, np.inf)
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
    timed = bounds.decision is not None
    clock = bounds.clock.share(_STEP_SHARE) if timed else replace(bounds.clock, limit=math.inf)
    found = optimise(program, options, clock)
    return replace(found, cost=found.cost / scale, bound=found.bound / scale)


def _near(program: LinearProgram, centre: np.ndarray, reach: int) -> LinearProgram:
    """At most `reach` binaries change, and other integers by at most half as much each."""
    k = len(centre)
    integers = program.integer[:k]
    binary = integers & (program.low[:k] >= 0) & (program.high[:k] <= 1)
    low, high, room = (
        program.low.copy(),
        program.high.copy(),
        np.where(integers, reach // 2, np.inf),
    )
    low[:k], high[:k] = np.maximum(low[:k], centre - room), np.minimum(high[:k], centre + room)
    ways = np.zeros(len(low))
    ways[:k] = binary * (1 - 2 * centre)
    return _with_row(replace(program, low=low, high=high), ways, -np.inf, reach + ways[:k] @ centre)


def _with_row(program: LinearProgram, row: np.ndarray, low: float, high: float) -> LinearProgram:
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, sparse.csr_array(row[None])], format="csr"),
        row_low=np.append(program.row_low, low),
        row_high=np.append(program.row_high, high),
    )
