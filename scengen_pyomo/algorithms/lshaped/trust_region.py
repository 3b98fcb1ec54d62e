"""The L-shaped method with a trust region (Linderoth and Wright, 2003), without integers."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ...lp.result import Status
from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.parallel import ALONE, Team
from ..bounds import Bounds
from .cut_oracle import Subgradients
from .decomposition import Decomposition
from .master import Master

_FIRST_RADIUS = 0.1  # As a share of the start's own values.
_WIDEST = 1e10  # Times the first radius.
# Samples of the rows come first. Each is this many times the last, and is solved to this gap.
_SAMPLE_GROWTH, _SAMPLE_GAP = 8, 1e-3
_SMALLEST_SAMPLE = 100
_SAMPLE_SHARE = 0.25  # Of a time limit.
_BOUND_EVERY = 4
_LAST_SHARE = 0.03  # Of a time limit, for a last bound once it has run out.
_OUTCOME_PASSES = 30


class Unbounded(Exception):
    """The cost has kept falling, however wide the trust region."""


def first_trust_region(decomposition: Decomposition, x: np.ndarray) -> np.ndarray:
    """By variable, how far it may move from `x`."""
    typical = np.abs(x[x != 0]).mean() if x.any() else 1.0
    room = decomposition.stage.high - decomposition.stage.low
    return _FIRST_RADIUS * np.minimum(np.maximum(np.abs(x), typical), room)


def descend(
    decomposition: Decomposition, master: Master, start: Subgradients, bounds: Bounds
) -> Iterator[Subgradients | None]:
    """Minimise over all rows, after samples of them that grow. Yields after every pass."""
    count, sizes = len(decomposition.weights), list[int]()
    while (count := count // _SAMPLE_GROWTH) >= _SMALLEST_SAMPLE:
        sizes.insert(0, count)
    x, region = start.decision, first_trust_region(decomposition, start.decision)
    for size in sizes:
        own = Bounds(max(bounds.gap, _SAMPLE_GAP), bounds.clock.share(_SAMPLE_SHARE))
        first = start if x is start.decision else decomposition.oracle.subgradients(x, size)
        if first is None or np.isinf(start.costs).any():
            break
        try:
            for _ in in_trust_region(
                decomposition,
                decomposition.master(first, decomposition.sample(size)),
                first,
                own,
                region,
            ):
                yield None
        except Unbounded:  # All rows together need not be.
            continue
        if own.decision is not None:
            x, region = own.decision, region / 2
    if x is not start.decision and (
        later := decomposition.oracle.subgradients(x, len(decomposition.weights))
    ):
        master.cut(later)
        start = min(start, later, key=lambda subgradients: decomposition.score(subgradients.costs))
    yield from in_trust_region(decomposition, master, start, bounds, region)


def in_trust_region(
    decomposition: Decomposition,
    master: Master,
    start: Subgradients,
    bounds: Bounds,
    region: np.ndarray,
) -> Iterator[Subgradients]:
    """On the master's rows. A variable whose `region` is 0 stays as it is, for the bound too."""
    centre, cost = start.decision, decomposition.score(start.costs, master.weights)
    size = int(np.count_nonzero(master.weights))
    widest = np.where(region > 0, np.inf, 0)

    def note_bound(clock: Clock | None) -> None:
        found = master.solve(centre - widest, centre + widest, clock)
        if master.bounds_the_cost or found.status == Status.INFEASIBLE:
            bounds.note(bound=found.bound)

    bounds.note(centre, cost, costs=start.costs)
    yield start
    radius, failures, steps, stuck = 1.0, 0, 0, False
    while not bounds.done and radius < _WIDEST:
        clock = bounds.clock if bounds.decision is not None else None
        step = master.solve(centre - radius * region, centre + radius * region, clock)
        steps += 1
        promising = step.cost < bounds.cutoff
        if not promising or stuck or steps % _BOUND_EVERY == 1:
            note_bound(clock)
        if bounds.done or (step.point is None and step.status != Status.INFEASIBLE):
            break
        if step.point is None:
            radius *= 4
            continue
        x = np.clip(step.point[: master.width], master.stage.low, master.stage.high)
        found = decomposition.oracle.subgradients(x, size, timed=clock is not None)
        if found is None:
            break
        master.threshold = step.point[master.width]
        value, added = decomposition.score(found.costs, master.weights), master.cut(found)
        bounds.note(x, value, costs=found.costs)
        stuck = not added and not value < cost
        # The share of the predicted gain that came true sets the radius, as in the paper.
        gained = (
            (cost - value) / max(cost - step.cost, sys.float_info.min) if cost < math.inf else 0
        )
        if value < cost:
            at_edge = (np.abs(x - centre) > 0.99 * radius * region)[region > 0].any()
            radius *= (4 if gained > 0.999 else 2) if gained > 0.5 and at_edge else 1
            if radius >= _WIDEST:
                raise Unbounded
            centre, cost, failures = x, value, 0
            master.forget()
        elif stuck or not promising:  # No gain is left inside, and the bound needs cuts outside.
            radius *= 100 if stuck else 2
        elif value < math.inf and (gained < -3 or (gained < -1 and failures >= 2)):
            radius, failures = radius / min(-gained, 4), 0
        else:
            failures += 1
        yield found
    if not bounds.proven:
        note_bound(Clock(_LAST_SHARE * bounds.clock.limit))


def last_bound(master: Master, bounds: Bounds) -> float:
    """It may take a little of the time past the limit."""
    if bounds.proven or not master.bounds_the_cost:
        return -math.inf
    stage = master.stage
    return master.solve(stage.low, stage.high, Clock(_LAST_SHARE * bounds.clock.limit)).bound


def relaxed_outcomes(program: StochasticProgram, start: np.ndarray) -> np.ndarray:
    """Rows by steps from `start`: costs with all integers relaxed, for a slow model's selection."""
    weights, scaling, clock = program.probabilities, program.scaling, Clock()
    decomposition = Decomposition.of(program.scaled(), None, Team(ALONE), clock)
    start = start / scaling.variable_units(program.first_stage.names)
    first = decomposition.oracle.subgradients(start, len(weights))
    assert first is not None
    steps = descend(
        decomposition, decomposition.master(first, weights), first, Bounds(_SAMPLE_GAP, clock)
    )
    costs = []
    with suppress(Unbounded):
        for step in islice(filter(None, steps), 1, _OUTCOME_PASSES):
            costs.append(step.costs)
    return scaling.objective * np.reshape(costs, (-1, len(weights))).T
