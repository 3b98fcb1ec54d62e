"""Cuts inside a box that follows the best point (Linderoth and Wright, 2003). No integers."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...support.clock import Clock
from ..bounds import Bounds
from .cut_oracle import Subgradients
from .decomposition import Decomposition
from .master import Master

_FIRST_RADIUS, _WIDEST = 0.1, 1e10
_SAMPLE_GROWTH, _SMALLEST_SAMPLE, _SAMPLE_GAP = 8, 100, 1e-3
_BOUND_EVERY, _LAST_SHARE = 4, 0.03


class Unbounded(Exception):
    """The cost has kept falling, however wide the box."""


def first_trust_region(decomposition: Decomposition, x: np.ndarray) -> np.ndarray:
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
        own = Bounds(max(bounds.gap, _SAMPLE_GAP), bounds.clock.share(0.25))
        first = start if x is start.decision else decomposition.rows.subgradients(x, size)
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
        later := decomposition.rows.subgradients(x, len(decomposition.weights))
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
        if master.bounds_the_cost or found.status == "infeasible":
            bounds.note(bound=found.bound)

    bounds.note(centre, cost)
    yield start
    radius, failures, steps, stuck = 1.0, 0, 0, False
    while not bounds.done and radius < _WIDEST:
        clock = bounds.clock if bounds.decision is not None else None
        step = master.solve(centre - radius * region, centre + radius * region, clock)
        steps += 1
        promising = step.cost < bounds.cutoff
        if not promising or stuck or steps % _BOUND_EVERY == 1:
            note_bound(clock)
        if bounds.done or (step.point is None and step.status != "infeasible"):
            break
        if step.point is None:
            radius *= 4
            continue
        x = np.clip(step.point[: master.width], master.stage.low, master.stage.high)
        found = decomposition.rows.subgradients(x, size, timed=clock is not None)
        if found is None:
            break
        master.threshold = step.point[master.width]
        value, added = decomposition.score(found.costs, master.weights), master.cut(found)
        bounds.note(x, value)
        stuck = not added and not value < cost
        gained = (cost - value) / max(cost - step.cost, 1e-300) if cost < math.inf else 0
        if value < cost:
            at_edge = (np.abs(x - centre) > 0.99 * radius * region)[region > 0].any()
            radius *= (4 if gained > 0.999 else 2) if gained > 0.5 and at_edge else 1
            if radius >= _WIDEST:
                raise Unbounded
            centre, cost, failures = x, value, 0
            master.forget()
        elif stuck or not promising:  # The box holds no gain, and the proof needs cuts outside it.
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
