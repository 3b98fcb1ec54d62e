"""Find the linear equations that hold between numeric columns in every row.

Most tables have none, which a Cholesky factorisation of a few rows shows quickly. Otherwise a QR
factorisation with column pivoting proposes equations, and each is checked against all rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg

from ..support.runtime import one_blas_thread
from ..support.tolerances import (
    CANCELLATION,
    CLEAR_INDEPENDENCE,
    EXACT_IDENTITY,
    LEAST_PIVOT_SHARE,
    NEAR_IDENTITY,
    ROUND_FACTOR,
    SAME_ANGLE,
    SAME_VALUE,
    SUM_ROUNDING,
    WORST_ROW_FACTOR,
)
from .columns import holds_numbers
from .families import families
from .table import Table, distinct_rows

# Any k columns fit an equation in k rows, so it takes this many rows more to show one.
_SPARE_ROWS = 4
_SPARE_SKETCH_ROWS = 150
# A table with more columns than rows is searched whole only if its rank is below this.
_MOST_RANK = 800
_MOST_GROUPED_COLUMNS = 200
_EPSILON = float(np.finfo(float).eps)
# For sums that held until their columns were rounded.
_MOST_ROUNDED_COLUMNS = 128
_SCREENED_ROWS = 500
_SPARE_ROUNDED_ROWS = 20
_ROUNDING_VARIANCE = 2 / 12  # Twice that of rounding, in squared units of the last digit.
_LEAST_SPREAD = 2.0  # In last digits. A column that varies less is hardly more than its rounding.

_found: WeakKeyDictionary[Table, list[Equation]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Equation:
    """`factors` times the columns `names` is `constant`, within `slack`, in every row.

    It is `exact` if the slack is no more than the rounding of the cells explains.
    """

    names: tuple[Hashable, ...]
    factors: np.ndarray
    constant: float
    slack: float
    exact: bool


class LinearSystem(NamedTuple):
    """Equations as a matrix: `factors` times a row is `constants`, within `slacks`."""

    factors: np.ndarray
    constants: np.ndarray
    slacks: np.ndarray

    @classmethod
    def of(cls, equations: Sequence[Equation], names: Sequence[Hashable]) -> LinearSystem:
        place = {name: at for at, name in enumerate(names)}
        factors = np.zeros((len(equations), len(names)))
        for row, equation in zip(factors, equations, strict=True):
            row[[place[name] for name in equation.names]] = equation.factors
        return cls(factors, *np.reshape([(e.constant, e.slack) for e in equations], (-1, 2)).T)

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """Rows by equations: where all the equation's cells are there."""
        return np.isnan(rows).astype(float) @ np.abs(self.factors.T) == 0

    def violated(self, rows: np.ndarray, *, clearly: bool = False) -> np.ndarray:
        """Rows by equations. `clearly` leaves room for the rounding that a repair brings."""
        holes, slacks = np.isnan(rows), self.slacks
        values = np.where(holes, 0, rows)
        if clearly:
            slacks = 3 * slacks + SUM_ROUNDING * np.abs(values) @ np.abs(self.factors.T)
        found = np.abs(values @ self.factors.T - self.constants) > slacks
        return found & self.complete(rows) if holes.any() else found

    def solved(self, deviations: np.ndarray, grains: np.ndarray) -> tuple[np.ndarray, LinearSystem]:
        """The pivot columns and the result of Gauss-Jordan elimination.

        Each pivot is the column that can best take any value: of those with the finest grain, the
        one that varies most. So a total follows from its parts, and a fraction from counts.
        """
        factors, constants, slacks = (part.copy() for part in self)
        kept, pivots = [], []
        for row, size in enumerate((np.abs(factors) * deviations).max(axis=1)):
            reach = np.abs(factors[row]) * deviations
            # What is left of an equation that follows from the others is no more than its slack.
            if reach.max() <= max(SAME_VALUE * size, 3 * slacks[row]):
                continue
            able = np.flatnonzero(reach > LEAST_PIVOT_SHARE * reach.max())
            grain = np.abs(factors[row, able]) * grains[able]
            finest = able[grain <= grain.min() * (1 + LEAST_PIVOT_SHARE)]
            pivot = finest[np.argmax(reach[finest])]
            scale = factors[row, pivot]
            factors[row], constants[row] = factors[row] / scale, constants[row] / scale
            slacks[row] /= abs(scale)
            others = np.setdiff1d(np.flatnonzero(factors[:, pivot]), row)
            times, before = factors[others, pivot], factors[others]
            after = before - np.outer(times, factors[row])
            factors[others] = np.where(np.abs(after) <= CANCELLATION * np.abs(before), 0, after)
            constants[others] -= times * constants[row]
            slacks[others] += np.abs(times) * slacks[row]
            kept.append(row)
            pivots.append(pivot)
        system = LinearSystem(factors[kept], constants[kept], slacks[kept])
        return np.array(pivots, dtype=int), system


def equations_of(table: Table) -> list[Equation]:
    """`find_equations`, done once for a table."""
    if table not in _found:
        _found[table] = find_equations(table.frame)
    return _found[table]


def find_equations(frame: pd.DataFrame, tolerance: float = NEAR_IDENTITY) -> list[Equation]:
    """Equations that hold in every row that has their cells. Some may follow from the others.

    `tolerance` is what the other columns may leave of one, in its standard deviations.
    """
    frame = numeric_part(frame)
    if frame.shape[1] < 2 or len(frame) <= _SPARE_ROWS + 1:
        return []
    with one_blas_thread(), np.errstate(all="ignore"):
        search = _EquationSearch(frame, tolerance)
        if not search.within(np.arange(frame.shape[1])) or search.holes.any():
            for columns in _likely_groups(frame, search):
                search.within(columns)
        search.add_rounded()
    return list(search.found.values())


def numeric_part(frame: pd.DataFrame) -> pd.DataFrame:
    numeric = [
        holds_numbers(frame.iloc[:, place].dropna()) if dtype == "O" else dtype.kind in "biuf"
        for place, dtype in enumerate(frame.dtypes)
    ]
    return frame if all(numeric) else frame.loc[:, numeric]


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    if any(dtype == "O" for dtype in set(frame.dtypes)):
        frame = frame.mask(frame.isna(), np.nan)
    return frame.to_numpy(dtype=float, na_value=np.nan)


class _EquationSearch:
    def __init__(self, frame: pd.DataFrame, tolerance: float) -> None:
        self._frame, self.values, self._tolerance = frame, as_numbers(frame), tolerance
        self.holes = np.isnan(self.values.sum(axis=0))  # By column.
        self._single = np.array(
            [dtype.kind == "f" and dtype.itemsize < 8 for dtype in frame.dtypes]
        )
        self.found: dict[frozenset[int], Equation] = {}

    def add_rounded(self) -> None:
        for columns, factors, constant, slack in _rounded_sums(self.values, self._single):
            rounding = 8 * _EPSILON * np.nanmax(np.abs(self.values[:, columns]), axis=0).sum()
            key, names = frozenset(columns.tolist()), tuple(self._frame.columns[columns])
            known = key in self.found and self.found[key].exact
            if slack > 100 * rounding and not known:  # With no slack it follows from the others.
                self.found[key] = Equation(names, factors, constant, float(slack + rounding), True)

    def within(self, columns: np.ndarray) -> bool:
        """Add the equations among these columns. False if the rows are too few to tell."""
        values = self.values if len(columns) == len(self.holes) else self.values[:, columns]
        if self.holes[columns].any():
            values = values[~np.isnan(values).any(axis=1)]
        if len(values) <= _SPARE_ROWS + 1:
            return False
        if len(values) > len(columns) + _SPARE_ROWS and _clearly_independent(values):
            return True
        if len(columns) >= len(values) > _MOST_RANK and _has_high_rank(values):
            return False
        centre, tolerance = values.mean(axis=0), self._tolerance
        for height in (max(len(columns) + _SPARE_SKETCH_ROWS, 20_000 // len(columns)), len(values)):
            sketch = _sketched(values, centre, height)
            spread = np.sqrt(np.einsum("ij,ij->j", sketch, sketch) / len(values))
            usable = np.flatnonzero((spread > CANCELLATION * np.abs(centre)) & (spread < np.inf))
            standard = sketch[:, usable] / (spread[usable] * np.sqrt(len(values)))
            if len(usable) >= len(values):  # Then equations show only if the rows depend too.
                rows = standard[_SPARE_ROWS:].T * np.sqrt(len(values) / len(usable))
                if _independent(rows, tolerance):
                    return False
            elif len(usable) < 2 or _independent(standard, tolerance):
                return True
            triangle, order = linalg.qr(standard, mode="r", pivoting=True, check_finite=False)
            left = np.abs(np.diag(triangle))
            rank = int(np.sum(left > tolerance))
            head = pd.DataFrame(values[: 4 * rank + 50])
            tables = (head, pd.DataFrame(values))
            if all(len(distinct_rows(rows)[0]) <= rank + _SPARE_ROWS for rows in tables):
                return False
            ordered = usable[order]
            confirmed = [
                self._confirm(columns[ordered[places]], factors / spread[ordered[places]])
                for places, factors in _dependencies(triangle[: len(left)], rank, len(sketch))
            ]
            if all(confirmed) or height >= len(values):  # Rare cells may collide in a sketch.
                break
        return True

    def _confirm(self, columns: np.ndarray, factors: np.ndarray) -> bool:
        """Check an equation, whose sum is in standard deviations, on all rows, and record it."""
        factors, columns = factors[np.argsort(columns)], np.sort(columns)
        values = self.values[:, columns]
        values = values[~np.isnan(values).any(axis=1)]
        rounding = 8 * _EPSILON * np.abs(values).max(axis=0) * np.sqrt(len(columns))
        miss = np.ptp(values @ factors) / 2
        if miss > WORST_ROW_FACTOR * self._tolerance:
            return False
        # Columns that seldom change agree by chance.
        changes = np.sum((values != np.median(values[:1001], axis=0)).any(axis=1))
        if len(columns) < 2 or changes < _SPARE_ROWS:
            return True
        plain = False
        for scale, rounded in _plain_forms(factors):
            if np.ptp(values @ rounded) / 2 <= 2 * scale * miss + np.abs(rounded) @ rounding:
                factors, miss, plain = rounded, scale * miss, True
                break
        sums, rounding = values @ factors, float(np.abs(factors) @ rounding)
        middle = (sums.min() + sums.max()) / 2
        constant = next(
            c
            for c in (round(middle), round(middle, 2), middle)
            if abs(c - middle) <= miss + rounding
        )
        slack = float(np.abs(sums - constant).max())
        exact = slack <= 100 * rounding
        if not exact and (plain or len(columns) <= 3):
            exact = slack <= np.abs(factors) @ _last_digits(values, self._single[columns])
        names = tuple(self._frame.columns[columns])
        equation = Equation(names, factors, float(constant), slack + rounding, bool(exact))
        self.found.setdefault(frozenset(columns.tolist()), equation)
        return True


def _plain_forms(factors: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Multiples of the factors, rounded as a person would have written them."""
    for digits in (0, 2):
        for scale in (1 / np.abs(factors).min(), 1 / np.abs(factors).max()):
            rounded = np.round(scale * factors, digits)
            if np.allclose(rounded, scale * factors, rtol=ROUND_FACTOR, atol=0):
                yield scale, rounded


def _likely_groups(frame: pd.DataFrame, search: _EquationSearch) -> Iterator[np.ndarray]:
    """Where to look when the rows that have every cell are too few, or are not all rows."""
    place = {name: at for at, name in enumerate(frame.columns)}
    slices: dict[Hashable, list[int]] = {}
    for family, members in families(place).items():
        for index, name in members.items():
            keys = index if isinstance(index, tuple) else (index,)
            # A family, the same index in all families, and the same but for one of its keys.
            fewer = [keys[:k] + keys[k + 1 :] for k in range(len(keys))] if keys[1:] else []
            for key in {(family, None), *((None, part) for part in (keys, *fewer))}:
                slices.setdefault(key, []).append(place[name])
    single = sorted(set(place.values()).difference(*slices.values()))
    groups = [*sorted(slices.values()), single]
    groups += [
        sorted(group + single)
        for group in groups[:-1]
        if len(group) + len(single) < _MOST_GROUPED_COLUMNS
    ]
    if search.holes.any():
        gaps = np.isnan(search.values).sum(axis=0)
        limits = np.unique(np.quantile(gaps, np.linspace(0, 1, 9), method="lower"))[:-1]
        groups += [np.flatnonzero(gaps <= limit).tolist() for limit in limits]
    groups += _twins(search.values)
    for group in dict.fromkeys(map(tuple, groups)):
        if 1 < len(group) < len(place):
            yield np.array(group)


def _twins(values: np.ndarray) -> list[list[int]]:
    """Pairs of columns of which one may be a multiple of the other, plus a constant.

    Such columns have the same ratio of their products with two random vectors of mean zero.
    """
    probes = np.random.default_rng(0).normal(size=(2, len(values)))
    first, second = (probes - probes.mean(axis=1, keepdims=True)) @ values
    angles = np.arctan(first / second)
    order = np.argsort(angles)
    close = np.flatnonzero(np.diff(angles[order]) < SAME_ANGLE)
    return [sorted(order[at : at + 2].tolist()) for at in close]


def _clearly_independent(values: np.ndarray) -> bool:
    """Whether a quick test, on a few rows in single precision, rules out every equation."""
    height = values.shape[1] + _SPARE_SKETCH_ROWS
    rows = values[:: max(1, len(values) // height)][:height]
    centred = (rows - rows.mean(axis=0)).astype(np.float32)
    gram = centred.T @ centred
    gram[np.diag_indices_from(gram)] *= 1 - CLEAR_INDEPENDENCE
    root, failed = linalg.lapack.spotrf(gram.T, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(np.diag(root)).all())


def _sketched(values: np.ndarray, centre: np.ndarray, height: int) -> np.ndarray:
    """Random sums of the centred rows, which satisfy every equation that the rows do."""
    sketch = values[:height] - centre
    scales = np.random.default_rng(0).normal(size=(len(values), 1))
    for start in range(height, len(values), height):
        rows = values[start : start + height] - centre
        rows *= scales[start : start + height]
        sketch[: len(rows)] += rows
    return sketch


def _has_high_rank(values: np.ndarray) -> bool:
    """Whether `_MOST_RANK` of the rows are independent. The work does not grow with the table."""
    width = min(_MOST_RANK + _SPARE_SKETCH_ROWS, values.shape[1])
    block = values[: _MOST_RANK + 1, np.linspace(0, values.shape[1] - 1, width).astype(int)]
    block = block[1:] - block[0]
    return _clearly_independent((block / np.where(block.any(axis=0), block.std(axis=0), 1)).T)


def _independent(standard: np.ndarray, tolerance: float) -> bool:
    """Whether none of these columns, each of length 1, is within `tolerance` of the others."""
    gram = standard.T @ standard
    gram[np.diag_indices_from(gram)] -= tolerance**2 / len(gram)
    root, failed = linalg.lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
    return not failed and bool(np.diag(root).min() > tolerance)


def _dependencies(
    triangle: np.ndarray, loose: int, rows: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """From a pivoted QR: each dependent column with the columns that it needs, and factors.

    `loose` is the rank within the tolerance. Exact equations come before approximate ones.
    """
    strict = int(np.sum(np.abs(np.diag(triangle)) > EXACT_IDENTITY))
    for rank, places in ((strict, range(strict, triangle.shape[1])), (loose, range(loose, strict))):
        inverse = linalg.solve_triangular(triangle[:rank, :rank], np.eye(rank))
        uncertainty = np.linalg.norm(inverse, axis=1)
        for place in places:
            column = triangle[:, place]
            noise = np.linalg.norm(column[rank:]) / np.sqrt(max(rows - rank - 1, 1))
            needed = np.abs(inverse @ column[:rank]) > max(6 * noise, SUM_ROUNDING) * uncertainty
            fitted = np.linalg.lstsq(triangle[:, :rank][:, needed], column)[0]
            yield np.append(np.flatnonzero(needed), place), np.append(fitted, -1.0)


def _last_digits(values: np.ndarray, single: np.ndarray) -> np.ndarray:
    """By column, the worth of the last digit written. `single` marks columns of float32."""
    precision = np.abs(values).max(axis=0) * np.where(single, 2.0**-22, 2.0**-50)
    worth, open_ = precision.copy(), np.arange(values.shape[1])
    for digits in range(13):
        head = values[:200, open_]
        fits = np.abs(np.round(head, digits) - head).max(axis=0) <= precision[open_]
        worth[open_[fits]] = 10.0**-digits
        open_ = open_[~fits]
    return np.maximum(worth, precision)


def _rounded_sums(
    values: np.ndarray, single: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float, float]]:
    """The columns, whole factors, constant and slack of each sum of three or more columns.

    These are sums that held until their columns were rounded, as shares with two decimals do. In
    units of its last digit, rounding gives every column noise of variance 1/12. A direction with
    about that little variance is an equation which only the rounding hides.
    """
    if not 3 <= values.shape[1] <= _MOST_ROUNDED_COLUMNS:
        return
    sample = values[:: max(1, len(values) // _SCREENED_ROWS)]
    whole = ~np.isnan(sample).any(axis=1)
    if whole.sum() < 2 * values.shape[1] + _SPARE_ROUNDED_ROWS:
        return
    sample = sample[whole]
    steps = _last_digits(sample, single)
    spread = sample.std(axis=0) / steps
    usable = np.flatnonzero((spread >= _LEAST_SPREAD) & (spread < 1e6))
    if len(usable) < 3:
        return
    variances, axes = np.linalg.eigh(np.cov(sample[:, usable] / steps[usable], rowvar=False))
    flat = axes[:, variances < _ROUNDING_VARIANCE].T
    system = LinearSystem(flat, *np.zeros((2, len(flat))))
    # Elimination parts the equations that involve different columns.
    for direction in system.solved(np.ones(len(usable)), np.zeros(len(usable)))[1].factors:
        factors = direction / steps[usable]
        factors = np.rint(factors / factors[np.argmax(np.abs(direction) * spread[usable])])
        columns, factors = usable[factors != 0], factors[factors != 0]
        sums = values[:, columns] @ factors
        sums, noise = sums[~np.isnan(sums)], np.abs(factors) * steps[columns]
        constant = np.rint(sums.mean())
        misses = np.abs(sums - constant)
        plausible = np.mean(misses**2) <= _ROUNDING_VARIANCE * noise @ noise
        if len(columns) >= 3 and plausible and misses.max() <= noise.sum() / 2:
            yield columns, factors, float(constant), float(misses.max())
