"""From ranks to values: what each of S equally likely bands of a marginal turns into.

The functions give picks in rank order, as `Marginal.decode` takes them.
"""

from __future__ import annotations

import numpy as np

from ...data.marginals import Marginal, nearest_levels
from ...support.kernels import compiled_when_busy
from ...support.tolerances import SAME_PROBABILITY, STEP_TOLERANCE, SUM_ROUNDING
from ..strata import apportion


def mean_keeping_picks(marginal: Marginal, size: int) -> np.ndarray:
    """Each band's mean, rounded to valid values so that the column's mean is kept."""
    if (
        not marginal.numeric and len(marginal.scores) > size
    ):  # The labels shown must span the order.
        return marginal.level_at((np.arange(size) + 0.5) / size)
    if not marginal.numeric:
        return np.repeat(np.arange(len(marginal.scores)), apportion(marginal.probabilities, size))
    means = band_means(marginal.scores, marginal.probabilities, size)
    if marginal.continuous:
        return means
    picks = nearest_levels(marginal.scores, means)
    step_to_mean(marginal.scores, picks, np.full(size, 1 / size), marginal.mean, means)
    return np.sort(picks)


def classic_picks(marginal: Marginal, size: int, continuous: str, discrete: str) -> np.ndarray:
    """The transforms of the thesis's sections 2.3 and 3.4."""
    if marginal.continuous:
        if continuous == "mean":
            return band_means(marginal.scores, marginal.probabilities, size)
        middles = (np.arange(size) + 0.5) / size
        if marginal.exact_quantile is not None:
            return marginal.exact_quantile(middles)
        return marginal.scores[marginal.level_at(middles)]
    steps = marginal.steps()
    bounds = np.arange(size + 1) / size
    lasts = marginal.level_at(bounds[1:])
    firsts = np.searchsorted(steps[1:-1], bounds[:-1] + STEP_TOLERANCE)  # Theorem 3.2
    picks = np.empty(size, dtype=np.int64)
    for band, (first, last) in enumerate(zip(firsts, np.maximum(firsts, lasts), strict=True)):
        mass = marginal.probabilities[first : last + 1]
        if discrete == "overlap":  # (3.9) counts only the probability inside the band.
            mass = np.diff(np.clip(steps[first : last + 2], bounds[band], bounds[band + 1]))
        if discrete == "mean":
            scores = marginal.scores[first : last + 1]
            within = np.argmin(np.abs(scores - np.average(scores, weights=mass)))
        elif discrete == "median":
            within = np.searchsorted(np.cumsum(mass), mass.sum() / 2 - STEP_TOLERANCE)
        else:
            within = np.argmax(mass >= mass.max() - STEP_TOLERANCE)
        picks[band] = first + within
    return picks


@compiled_when_busy(lambda scores, _, size: len(scores) + 4 * size)
def band_means(scores: np.ndarray, probabilities: np.ndarray, size: int) -> np.ndarray:
    """The conditional mean of each of `size` equally likely bands."""
    means = np.empty(size)
    value, left = 0, probabilities[0] * size
    for band in range(size):
        # Summing distances from the band's first value keeps a band of ties exact.
        while left < SAME_PROBABILITY and value < len(scores) - 1:
            value += 1
            left += probabilities[value] * size
        base, total, room = scores[value], 0.0, 1.0
        while left < room - SAME_PROBABILITY and value < len(scores) - 1:
            total += left * (scores[value] - base)
            room -= left
            value += 1
            left = probabilities[value] * size
        left -= room
        means[band] = min(base + total + room * (scores[value] - base), scores[value])
    return means


@compiled_when_busy(lambda scores, picks, *_: len(picks) * (len(scores) + 4 * len(picks)))
def step_to_mean(
    scores: np.ndarray,
    picks: np.ndarray,
    probabilities: np.ndarray,
    mean: float,
    ideals: np.ndarray,
) -> None:
    """Move picks to neighbouring levels while that brings their mean closer to `mean`.

    Each step is the one that strays least from the pick's ideal value. When no single step
    helps, one up and one down together may, since levels are not evenly spaced.
    """
    size, top = len(picks), len(scores) - 1
    error = -mean
    for s in range(size):
        error += probabilities[s] * scores[picks[s]]
    noise = SUM_ROUNDING * max(abs(scores[0]), abs(scores[top]))
    pairs_left = 2 if size <= 200 else 0
    while abs(error) > noise:
        way = 1 if error < 0 else -1
        best, partner, least, gain = -1, -1, np.inf, 0.0
        for s in range(size):
            if 0 <= picks[s] + way <= top:
                old, new = scores[picks[s]], scores[picks[s] + way]
                change = probabilities[s] * (new - old)
                stray = abs(new + old - 2 * ideals[s])
                if abs(error + change) < abs(error) - noise and stray < least:
                    best, least, gain = s, stray, change
        if best < 0 and pairs_left > 0 and top > 1:
            pairs_left -= 1
            least = 0.7 * abs(error)
            for s in range(size):
                if not 0 <= picks[s] + way <= top or way * (scores[picks[s]] - ideals[s]) > 0:
                    continue
                forth = probabilities[s] * (scores[picks[s] + way] - scores[picks[s]])
                for t in range(size):
                    if t != s and 0 <= picks[t] - way <= top:
                        change = forth + probabilities[t] * (
                            scores[picks[t] - way] - scores[picks[t]]
                        )
                        if (
                            abs(error + change) < least
                            and way * (scores[picks[t]] - ideals[t]) >= 0
                        ):
                            best, partner, least, gain = s, t, abs(error + change), change
        if best < 0:
            return
        picks[best] += way
        if partner >= 0:
            picks[partner] -= way
        error += gain
