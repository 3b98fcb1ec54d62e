"""From the relaxation to whole numbers, a few variables at a time, with new cuts on the way."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .candidate_search import CandidateSearch

_FIXED_SHARE, _PASSES, _MOST_STEPS = 0.1, 2, 80


def dive(search: CandidateSearch) -> Iterator[bool]:
    """The cuts are true only near where they were made, so rounding all at once goes astray."""
    bounds, master, stage = search.bounds, search.master, search.decomposition.stage
    x, low, high = search.relaxed, stage.low, stage.high
    for _ in range(_MOST_STEPS):
        if x is None or bounds.done:
            return
        slips = np.where(stage.integer, x.round() - x, 0)
        open_ones = np.flatnonzero(np.abs(slips) > 1e-6)
        if not len(open_ones):
            search.take(x)
            return
        # Rounding up is the safer way: it mostly adds capacity.
        ranked = open_ones[np.argsort(np.ceil(x[open_ones]) - x[open_ones], kind="stable")]
        chosen, first = ranked[: 1 + int(_FIXED_SHARE * len(ranked))], ranked[:1]
        tries = [
            (chosen, x[chosen].round()),
            (first, np.ceil(x[first])),
            (first, np.floor(x[first])),
        ]
        x = None
        for columns, values in tries:
            lower, upper = low.copy(), high.copy()
            lower[columns], upper[columns] = values, values
            if (x := _settled(search, lower, upper)) is not None:
                low, high = lower, upper
                break
        master.forget()
        yield True


def _settled(search: CandidateSearch, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    master, bounds = search.master, search.bounds
    for turn in range(_PASSES + 1):
        step = master.solve(low, high, bounds.clock)
        if step.status != "optimal":
            return None
        x, master.threshold = (
            np.clip(step.point[: master.width], low, high),
            step.point[master.width],
        )
        if turn == _PASSES:
            break
        found = search.decomposition.rows.subgradients(x, len(master.weights))
        if found is None or not master.cut(found):
            break
    return x
