"""Repair new rows, so that they satisfy the data's identities and every value stays valid.

Forecasts, scenario sets and trees all use this one engine. Rows are first projected onto the
linear equations. Products and relations between two columns are then restored, and the other
columns of each equation make up for that.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..support.runtime import one_blas_thread
from ..support.threads import cached_property
from ..support.tolerances import SAME_VALUE, SUM_ROUNDING
from .equations import LinearSystem
from .identities import AT_MOST, VIOLATIONS, ZERO_WITH, Identities, violations
from .marginals import Domain, nearest_levels, shifted_to_mean

_MOST_REAL_ROWS = 2_000
_ROUNDS = 3
_ROUNDING_TURNS = 8
_FARTHEST_MOVE = 30  # In standard deviations. It stands in for an infinite bound.


class Repair:
    """Repairs matrices of rows, in the layout of `identities`.

    Args:
        domains: The valid values of each column that may change.
        real: Rows of the data.
        fall_back: Whether a row may become a real one, where an equation cannot be met otherwise.
    """

    def __init__(
        self,
        identities: Identities,
        domains: Mapping[int, Domain],
        real: np.ndarray,
        *,
        fall_back: bool = False,
    ) -> None:
        self.identities, self._real, self._fall_back = identities, real, fall_back
        self.domains = {j: domain for j, domain in domains.items() if domain.low < domain.high}
        self._projections: dict[bytes, _Projection] = {}

    def rows(
        self,
        rows: np.ndarray,
        free: np.ndarray | bool = True,
        probabilities: np.ndarray | None = None,
        sources: np.ndarray | None = None,
    ) -> np.ndarray:
        """The rows with their `free` cells repaired, as far as that is possible.

        With `probabilities`, the rows of an equation move together and keep the domains' means.
        Without, each row is repaired alone. `sources` are the real rows that these were made from,
        and by default the nearest ones.
        """
        rows, identities = rows.copy(), self.identities
        free = free & np.isin(np.arange(rows.shape[1]), list(self.domains)) & ~np.isnan(rows)
        self._project(rows, free, probabilities)
        for _ in range(_ROUNDS if identities.products or identities.pairs else 0):
            if not identities.violated(rows).any() and not identities.products:
                break
            before = rows.copy()
            self._restore_pairs(rows, free, sources)
            settled = rows != before
            for product in identities.products:
                settled[:, [product.result, *product.parts]] = True
                if product.result in self.domains:
                    value = self.domains[product.result].nearest(product.value(rows))
                    chosen = free[:, product.result] & np.isfinite(value)
                    rows[chosen, product.result] = value[chosen]
            self._project(rows, free & ~settled, None)
        return rows

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """The equations, in groups that share no column."""
        used = (self.identities.system.factors != 0).astype(np.float32)
        count, group = connected_components(used @ used.T > 0)
        return [np.flatnonzero(group == index) for index in range(count)]

    def _project(
        self, rows: np.ndarray, free: np.ndarray, probabilities: np.ndarray | None
    ) -> None:
        """Restore the equations in place. One that lacks a cell in a row is left out there."""
        system = self.identities.system
        violated = system.violated(rows)
        if not violated.any():
            return
        complete = system.complete(rows)
        for group in (group for group in self._groups if violated[:, group].any()):
            chosen = violated[:, group].any(axis=1) | (probabilities is not None)
            patterns = complete[:, group]
            for pattern in {row.tobytes(): row for row in patterns[chosen]}.values():
                with one_blas_thread():
                    projection = self._projection(group[pattern])
                    cells = np.ix_(chosen & (patterns == pattern).all(axis=1), projection.columns)
                    rows[cells] = projection.repaired(rows[cells], free[cells], probabilities)

    def _projection(self, equations: np.ndarray) -> _Projection:
        if (key := equations.tobytes()) not in self._projections:
            system = LinearSystem(*(part[equations] for part in self.identities.system))
            real = self._real if self._fall_back else self._real[:0]
            self._projections[key] = _Projection(system, self.domains, real)
        return self._projections[key]

    def _restore_pairs(
        self, rows: np.ndarray, free: np.ndarray, sources: np.ndarray | None
    ) -> None:
        """Change one cell of each violated pair in place. The real row decides which."""
        for relation, pairs in self.identities.pairs.items():
            for a, b in pairs[violations(relation, pairs, rows).any(axis=0)].tolist():
                violated = VIOLATIONS[relation](rows[:, a], rows[:, b])
                targets, second = np.zeros((2, len(rows))), ~free[:, a]
                if relation == AT_MOST:
                    targets = rows[:, [b, a]].T
                else:
                    if sources is None:
                        sources = self._real[nearest_rows(self._real, rows)]
                    second |= sources[:, b if relation == ZERO_WITH else a] != 0
                if relation == ZERO_WITH:  # The value nearest to zero that has occurred.
                    seen = self._real[np.abs(self._real[:, b]) > 0, b]
                    targets[1] = seen[np.abs(seen).argmin()] if len(seen) else 0
                second &= free[:, b]
                for column, side, chosen in ((a, 0, ~second & free[:, a]), (b, 1, second)):
                    if (chosen := chosen & violated).any():
                        direction = (-1, 1)[side] if relation == AT_MOST else 0
                        values = self.domains[column].nearest(targets[side, chosen], direction)
                        rows[chosen, column] = values


def nearest_rows(real: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each of `rows`, the position of the nearest real one, in standardised columns."""
    stride = -(-len(real) // _MOST_REAL_ROWS)
    usable = ~np.isnan(real[::stride]).any(axis=0)
    real, rows = real[::stride, usable], rows[:, usable]
    centre, unit = real.mean(axis=0), np.where(np.ptp(real, axis=0) > 0, real.std(axis=0), 1)
    real, rows = (real - centre) / unit, np.nan_to_num((rows - centre) / unit)
    distances = np.sum(real**2, axis=1) - 2 * rows @ real.T
    return stride * np.argmin(distances.round(9), axis=1)


class _Projection:
    """Moves rows onto linear equations, with every value valid.

    The equations give some columns (derived) in terms of the others (basic). Rows are first
    projected onto them, in units of each column's standard deviation. Then one basic column at a
    time takes valid values that leave the derived ones within reach of their ranges, and the later
    columns make up for it, as in Babai's nearest plane method.
    """

    def __init__(
        self, system: LinearSystem, domains: Mapping[int, Domain], real: np.ndarray
    ) -> None:
        self.columns = np.flatnonzero(system.factors.any(axis=0))
        system, real = (
            system._replace(factors=system.factors[:, self.columns]),
            real[:, self.columns],
        )
        # Rows that were filled in, to join another pattern of missing cells, may violate them.
        self._real = real[~system.violated(real).any(axis=1)]
        self._domains = [domains.get(column, Domain(0, 0)) for column in self.columns.tolist()]
        self._low, self._high, self._means, self._spread, grains = np.array(
            [(d.low, d.high, d.mean, d.deviation, d.grain) for d in self._domains], dtype=float
        ).T
        self._derived, self._solved = system.solved(self._spread, grains)
        basic = np.setdiff1d(np.flatnonzero(self._spread), self._derived)
        # Coarse and narrow columns go first, since fine and wide ones can make up for them.
        self._basic = basic[np.lexsort((self._spread[basic], -grains[basic] / self._spread[basic]))]
        self._slopes = -self._solved.factors[:, self._basic]
        spread, derived_spread = self._spread[self._basic], self._spread[self._derived]
        standard = self._slopes * spread / derived_spread[:, None]
        covariance = np.linalg.inv(np.eye(len(basic)) + standard.T @ standard)
        self._gain = (standard @ covariance) * spread / derived_spread[:, None]
        root = np.linalg.cholesky(covariance) * spread[:, None]
        self._response = root / np.diag(root)  # How the later columns answer a change in one.

    def repaired(
        self, rows: np.ndarray, free: np.ndarray, probabilities: np.ndarray | None
    ) -> np.ndarray:
        """A row that finds no valid values is drawn towards a real row, and at last becomes it."""
        settled = np.zeros(len(rows), dtype=bool)
        for pull in (0.5, 1.0, 1.0, 1.0):
            moved, valid = self._swept(rows, free & ~settled[:, None], probabilities)
            if (valid | settled).all() or not len(self._real):
                break
            lost = ~valid & ~settled
            nearest = self._real[nearest_rows(self._real, rows[lost])]
            halfway = np.where(free[lost], (rows[lost] + nearest) / 2, rows[lost])
            rows[lost] = moved[lost] = nearest if pull == 1 else halfway
            settled |= lost & (pull == 1)
        return moved

    def _swept(
        self, rows: np.ndarray, free: np.ndarray, probabilities: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moved rows, and which of them satisfy the equations."""
        derived, slopes, given = self._derived, self._slopes, self._spread == 0
        sums = self._solved.constants - rows[:, given] @ self._solved.factors[:, given].T
        wanted = rows if probabilities is None else rows + (self._means - probabilities @ rows)
        basic = wanted[:, self._basic]
        basic += (wanted[:, derived] - basic @ slopes.T - sums) @ self._gain
        reach = np.abs(rows) + _FARTHEST_MOVE * self._spread
        lows = np.where(free, np.where(np.isinf(self._low), rows - reach, self._low), rows)
        highs = np.where(free, np.where(np.isinf(self._high), rows + reach, self._high), rows)
        # The least and the most that the basic columns still to come can add to the derived ones.
        rising, falling = slopes.clip(min=0).T, slopes.clip(max=0).T
        least = lows[:, self._basic] @ rising + highs[:, self._basic] @ falling
        most = highs[:, self._basic] @ rising + lows[:, self._basic] @ falling
        moved = rows.copy()
        for k, j in enumerate(self._basic):
            tied = np.flatnonzero(slopes[:, k])
            slope, domain, values = slopes[tied, k], self._domains[j], basic[:, k]
            ends = lows[:, [j]] * slope, highs[:, [j]] * slope
            least[:, tied] -= np.minimum(*ends)
            most[:, tied] -= np.maximum(*ends)
            ends = (
                (lows[:, derived[tied]] - most[:, tied] - sums[:, tied]) / slope,
                (highs[:, derived[tied]] - least[:, tied] - sums[:, tied]) / slope,
            )
            low = np.minimum(*ends).max(axis=1, initial=-np.inf).clip(lows[:, j], highs[:, j])
            high = np.maximum(*ends).min(axis=1, initial=np.inf).clip(low, highs[:, j])
            if domain.grain:
                chosen = _rounded(domain, values, low, high, probabilities)
            else:  # An atom at an end, such as no rain, stays exact.
                at_end = (rows[:, j] == domain.low) | (rows[:, j] == domain.high)
                chosen = np.clip(np.where(at_end, rows[:, j], values), low, high)
                if probabilities is not None:
                    chosen = shifted_to_mean(
                        chosen, low, high, probabilities, probabilities @ values
                    )
            moved[:, j] = chosen = np.where(free[:, j], chosen, rows[:, j])
            basic[:, k + 1 :] += np.outer(chosen - values, self._response[k + 1 :, k])
            sums += np.outer(chosen, slopes[:, k])
        for j, values in zip(derived, sums.T, strict=True):
            moved[:, j] = np.where(free[:, j], self._domains[j].nearest(values), rows[:, j])
        noise = SUM_ROUNDING * (np.abs(moved[:, derived]) + self._spread[derived])
        return moved, (np.abs(moved[:, derived] - sums) <= self._solved.slacks + noise).all(axis=1)


def _rounded(
    domain: Domain,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    probabilities: np.ndarray | None,
) -> np.ndarray:
    """Valid values from `low` to `high` near these, and with `probabilities` near their mean."""
    if (levels := domain.levels) is None:
        return np.clip(domain.nearest(values), domain.nearest(low, 1), domain.nearest(high, -1))
    noise = SAME_VALUE * np.diff(levels).min()
    first = np.searchsorted(levels[:-1], low - noise)
    last = np.maximum(np.searchsorted(levels, high + noise, side="right") - 1, first)
    picks = np.clip(nearest_levels(levels, values + noise), first, last)
    if probabilities is None:
        return levels[picks]
    for _ in range(_ROUNDING_TURNS):
        lack = probabilities @ (values - levels[picks])
        stepped = np.clip(picks + (1 if lack > 0 else -1), first, last)
        gains = probabilities * (levels[stepped] - levels[picks])
        order = np.argsort(np.abs(levels[stepped] + levels[picks] - 2 * values), kind="stable")
        # Take the steps that stray least, passing over those that would overshoot.
        order = order[(gains[order] != 0) & (np.abs(gains[order]) < 2 * abs(lack) - noise)]
        if not len(order):
            break
        taken = order[: np.argmin(np.abs(np.cumsum(gains[order]) - lack)) + 1]
        picks[taken] = stepped[taken]
    return levels[picks]
