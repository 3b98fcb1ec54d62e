"""Moving rows of numbers a little, onto linear equations, with every value still valid.

The equations give some columns (derived) in terms of the others (free). Rows are first projected
onto them, in units of each column's deviation. Then one free column at a time takes valid values
that leave the derived ones within reach of their ranges, and the later columns make up for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.marginals import Marginal
from .copula.transforms import nearest_levels, shifted_to_mean

_DUST = 1e-9
_MOST_REAL_ROWS = 2_000
_ROUNDING_TURNS = 8


class Equations(NamedTuple):
    """`factors` times a row is `constants`, give or take `slacks`."""

    factors: np.ndarray
    constants: np.ndarray
    slacks: np.ndarray

    def hold(self, rows: np.ndarray) -> np.ndarray:
        return (np.abs(rows @ self.factors.T - self.constants) <= self.slacks).all(axis=1)


class Balancer:
    """For columns with these margins. `real` is rows of theirs in which the equations hold."""

    def __init__(self, equations: Equations, margins: Sequence[Marginal], real: np.ndarray) -> None:
        self.equations, self._margins = equations, margins
        self._real = real[:: -(-len(real) // _MOST_REAL_ROWS)]
        self._low, self._high = np.array([margin.scores[[0, -1]] for margin in margins]).T
        self._means = np.array([margin.mean for margin in margins])
        varies = self._low < self._high
        self._spread = np.where(varies, [margin.deviation for margin in margins], 0.0)
        steps = np.array([_step(margin) for margin in margins])
        self._derived, self._solved = _solved(equations, self._spread, steps)
        free = np.setdiff1d(np.flatnonzero(varies), self._derived)
        # Coarse and narrow columns go first, since fine and wide ones can make up for them.
        self._free = free[np.lexsort((self._spread[free], -steps[free] / self._spread[free]))]
        factors, constants, _ = self._solved
        self._slopes = -factors[:, self._free]
        self._offsets = constants - factors[:, ~varies] @ self._low[~varies]
        spread, derived_spread = self._spread[self._free], self._spread[self._derived]
        standard = self._slopes * spread / derived_spread[:, None]
        covariance = np.linalg.inv(np.eye(len(free)) + standard.T @ standard)
        self._pull = (standard @ covariance) * spread / derived_spread[:, None]
        root = np.linalg.cholesky(covariance) * spread[:, None]
        self._echo = root / np.diag(root)  # How the later columns answer a change in one.
        ends = self._slopes * self._low[self._free], self._slopes * self._high[self._free]
        self._least_to_come, self._most_to_come = (
            np.cumsum(part[:, ::-1], axis=1)[:, ::-1] - part
            for part in (np.minimum(*ends), np.maximum(*ends))
        )

    def balanced(self, rows: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
        """With `shares`, the rows together keep the margins' means. Without, each goes alone."""
        rows, settled = rows.copy(), np.zeros(len(rows), dtype=bool)
        # A row that finds no valid values is drawn towards a real row, and at last becomes it.
        for share in (0.5, 1.0, 1.0, 1.0):
            moved, valid = self._swept(rows, shares, settled)
            if (valid | settled).all():
                break
            lost = ~valid & ~settled
            nearest = self._nearest_real(rows[lost])
            rows[lost] = moved[lost] = nearest if share == 1 else (rows[lost] + nearest) / 2
            settled |= lost & (share == 1)
        return np.where(settled[:, None], rows, moved)

    def _swept(
        self, rows: np.ndarray, shares: np.ndarray | None, settled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        wanted = rows if shares is None else rows + (self._means - shares @ rows)
        free = wanted[:, self._free]
        free += (wanted[:, self._derived] - free @ self._slopes.T - self._offsets) @ self._pull
        moved, sums = rows.copy(), np.tile(self._offsets, (len(rows), 1))
        for k, j in enumerate(self._free):
            low, high = self._room(k, sums)
            low[settled] = high[settled] = rows[settled, j]
            margin, values = self._margins[j], free[:, k]
            if margin.continuous:  # An atom at an end, such as no rain, stays exact.
                at_end = (rows[:, j] == self._low[j]) | (rows[:, j] == self._high[j])
                chosen = np.clip(np.where(at_end, rows[:, j], values), low, high)
                if shares is not None:
                    chosen = shifted_to_mean(chosen, low, high, shares, shares @ values)
            else:
                chosen = _rounded(margin.scores, values, low, high, shares)
            free[:, k + 1 :] += np.outer(chosen - values, self._echo[k + 1 :, k])
            sums += np.outer(chosen, self._slopes[:, k])
            moved[:, j] = chosen
        for j, values in zip(self._derived, sums.T, strict=True):
            moved[:, j] = _nearest_valid(self._margins[j], values)
        sizes = np.abs(moved[:, self._derived]) + self._spread[self._derived]
        strays = np.abs(moved[:, self._derived] - sums) > self._solved.slacks + 1e-13 * sizes
        return moved, ~strays.any(axis=1)

    def _room(self, k: int, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row, the least and most of free column k that keep the derived ranges in reach."""
        tied, j = np.flatnonzero(self._slopes[:, k]), self._free[k]
        derived, slopes = self._derived[tied], self._slopes[tied, k]
        ends = (
            (self._low[derived] - self._most_to_come[tied, k] - sums[:, tied]) / slopes,
            (self._high[derived] - self._least_to_come[tied, k] - sums[:, tied]) / slopes,
        )
        low = np.minimum(*ends).max(axis=1, initial=self._low[j]).clip(max=self._high[j])
        return low, np.maximum(np.maximum(*ends).min(axis=1, initial=self._high[j]), low)

    def _nearest_real(self, rows: np.ndarray) -> np.ndarray:
        unit = np.where(self._spread > 0, self._spread, 1)
        real, rows = (self._real - self._means) / unit, (rows - self._means) / unit
        distances = np.sum(real**2, axis=1) - 2 * rows @ real.T
        return self._real[np.argmin(distances.round(9), axis=1)]


def _solved(
    equations: Equations, spread: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, Equations]:
    """Gauss-Jordan elimination, where each pivot is the column that can best take any value."""
    factors, constants, slacks = (part.copy() for part in equations)
    kept, derived = [], []
    for row, size in enumerate((np.abs(factors) * spread).max(axis=1)):
        reach = np.abs(factors[row]) * spread
        # What is left of a rule that follows from the others is no more than its slack.
        if reach.max() <= max(_DUST * size, 3 * slacks[row]):
            continue
        able = np.flatnonzero(reach > 1e-6 * reach.max())
        grain = np.abs(factors[row, able]) * steps[able]
        finest = able[grain <= grain.min() * (1 + 1e-6)]
        pivot = finest[np.argmax(reach[finest])]
        scale = factors[row, pivot]
        factors[row], constants[row] = factors[row] / scale, constants[row] / scale
        slacks[row] /= abs(scale)
        others = np.setdiff1d(np.flatnonzero(factors[:, pivot]), row)
        times, before = factors[others, pivot], factors[others]
        after = before - np.outer(times, factors[row])
        factors[others] = np.where(np.abs(after) <= 1e-12 * np.abs(before), 0, after)
        constants[others] -= times * constants[row]
        slacks[others] += np.abs(times) * slacks[row]
        kept.append(row)
        derived.append(pivot)
    return np.array(derived, dtype=int), Equations(factors[kept], constants[kept], slacks[kept])


def _step(margin: Marginal) -> float:
    gaps = np.diff(margin.scores)
    if margin.continuous or not len(gaps):
        return 0.0
    whole = margin.kind == "integer"
    return float(np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.max())


def _nearest_valid(margin: Marginal, values: np.ndarray) -> np.ndarray:
    if not margin.continuous and margin.kind != "integer":
        return margin.scores[nearest_levels(margin.scores, values)]
    values = values if margin.continuous else np.rint(values)
    return np.clip(values, margin.scores[0], margin.scores[-1]) + 0.0


def _rounded(
    levels: np.ndarray,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    shares: np.ndarray | None,
) -> np.ndarray:
    """Levels between `low` and `high` near the values, and with `shares` near their mean."""
    dust = _DUST * np.diff(levels).min()
    first = np.searchsorted(levels[:-1], low - dust)
    last = np.maximum(np.searchsorted(levels, high + dust, side="right") - 1, first)
    picks = np.clip(nearest_levels(levels, values + dust), first, last)
    if shares is None:
        return levels[picks]
    for _ in range(_ROUNDING_TURNS):
        lack = shares @ (values - levels[picks])
        stepped = np.clip(picks + (1 if lack > 0 else -1), first, last)
        gains = shares * (levels[stepped] - levels[picks])
        order = np.argsort(np.abs(levels[stepped] + levels[picks] - 2 * values), kind="stable")
        # Take the steps that stray least, passing over those that would overshoot.
        order = order[(gains[order] != 0) & (np.abs(gains[order]) < 2 * abs(lack) - dust)]
        if not len(order):
            break
        taken = order[: np.argmin(np.abs(np.cumsum(gains[order]) - lack)) + 1]
        picks[taken] = stepped[taken]
    return levels[picks]
