"""Finding the linear equations that hold between numeric columns in every row."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg

from ..support.runtime import one_blas_thread
from .columns import _holds_numbers as holds_numbers
from .families import families
from .table import Table, distinct_rows

_NEARLY_IN_ANY_ROW = 3e-3  # In standard deviations.
# Any k columns fit an equation in k rows, so a rule needs this many rows more.
_SPARE_ROWS = 4
_EPSILON = float(np.finfo(float).eps)

_found: WeakKeyDictionary[Table, list[Rule]] = WeakKeyDictionary()
# What the other columns leave of a column, in its standard deviations.
_EXACT, NEARLY = 1e-11, 3e-4
SPARE_SKETCH_ROWS = 150
_MOST_ROUNDED_COLUMNS, _SCREENED_ROWS, _SPARE_ROUNDED_ROWS = 128, 500, 20
_NOISE = 2 / 12
# In last digits. A column that varies less is hardly more than its own rounding.
_LEAST_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class Rule:
    """`factors` times the columns `names` is `constant`, give or take `slack`, in every row.

    It is `exact` if the slack is no more than the rounding of the cells explains.
    """

    names: tuple[Hashable, ...]
    factors: np.ndarray
    constant: float
    slack: float
    exact: bool

    def broken(self, frame: pd.DataFrame) -> np.ndarray:
        """By row. A row that lacks one of the cells does not break the rule."""
        sums = as_numbers(frame[list(self.names)]) @ self.factors
        return np.abs(sums - self.constant) > 3 * self.slack


def rules_of(table: Table) -> list[Rule]:
    """`find_rules`, done once for a table."""
    if table not in _found:
        _found[table] = find_rules(table.frame)
    return _found[table]


def find_rules(frame: pd.DataFrame) -> list[Rule]:
    """Rules that hold in every row that has their cells. Some may follow from the others."""
    frame = numeric_part(frame)
    if frame.shape[1] < 2 or len(frame) <= _SPARE_ROWS + 1:
        return []
    with one_blas_thread(), np.errstate(all="ignore"):
        search = _Search(frame)
        if not search.within(np.arange(frame.shape[1])) or search.holes.any():
            for columns in _likely_groups(frame, search):
                search.within(columns)
        search.add_rounded()
    return list(search.rules.values())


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


class _Search:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.values = frame, as_numbers(frame)
        self.holes = np.isnan(self.values.sum(axis=0))  # By column.
        self._single = np.array(
            [dtype.kind == "f" and dtype.itemsize < 8 for dtype in frame.dtypes]
        )
        self.rules: dict[frozenset[int], Rule] = {}

    def add_rounded(self) -> None:
        for columns, factors, constant, slack in rounded_sums(self.values, self._single):
            dust = 8 * _EPSILON * np.nanmax(np.abs(self.values[:, columns]), axis=0).sum()
            key, names = frozenset(columns.tolist()), tuple(self._frame.columns[columns])
            known = key in self.rules and self.rules[key].exact
            if slack > 100 * dust and not known:  # With no slack it follows from the others.
                self.rules[key] = Rule(names, factors, constant, float(slack + dust), True)

    def within(self, columns: np.ndarray) -> bool:
        """Add the rules among these columns. False if the rows are too few to tell."""
        values = self.values if len(columns) == len(self.holes) else self.values[:, columns]
        if self.holes[columns].any():
            values = values[~np.isnan(values).any(axis=1)]
        if len(values) <= _SPARE_ROWS + 1:
            return False
        if len(values) > len(columns) + _SPARE_ROWS and plainly_independent(values):
            return True
        centre = values.mean(axis=0)
        for height in (max(len(columns) + SPARE_SKETCH_ROWS, 20_000 // len(columns)), len(values)):
            sketch = sketched(values, centre, height)
            spread = np.sqrt(np.einsum("ij,ij->j", sketch, sketch) / len(values))
            usable = np.flatnonzero((spread > 1e-12 * np.abs(centre)) & (spread < np.inf))
            standard = sketch[:, usable] / (spread[usable] * np.sqrt(len(values)))
            if len(usable) >= len(values):  # Then rules show only if the rows depend too.
                if independent(standard[_SPARE_ROWS:].T * np.sqrt(len(values) / len(usable))):
                    return False
            elif len(usable) < 2 or independent(standard):
                return True
            triangle, order = linalg.qr(standard, mode="r", pivoting=True, check_finite=False)
            left = np.abs(np.diag(triangle))
            rank = int(np.sum(left > NEARLY))
            head = pd.DataFrame(values[: 4 * rank + 50])
            tables = (head, pd.DataFrame(values))
            if all(len(distinct_rows(rows)[0]) <= rank + _SPARE_ROWS for rows in tables):
                return False
            ordered = usable[order]
            confirmed = [
                self._confirm(columns[ordered[places]], factors / spread[ordered[places]])
                for places, factors in equations(triangle[: len(left)], left, len(sketch))
            ]
            if all(confirmed) or height >= len(values):  # Rare cells may collide in a sketch.
                break
        return True

    def _confirm(self, columns: np.ndarray, factors: np.ndarray) -> bool:
        """Hold an equation, whose sum is in standard deviations, against all rows."""
        factors, columns = factors[np.argsort(columns)], np.sort(columns)
        values = self.values[:, columns]
        values = values[~np.isnan(values).any(axis=1)]
        dust = 8 * _EPSILON * np.abs(values).max(axis=0) * np.sqrt(len(columns))
        miss = np.ptp(values @ factors) / 2
        if miss > _NEARLY_IN_ANY_ROW:
            return False
        # Columns that seldom change agree by chance.
        changes = np.sum((values != np.median(values[:1001], axis=0)).any(axis=1))
        if len(columns) < 2 or changes < _SPARE_ROWS:
            return True
        plain = False
        for scale, rounded in _plain_forms(factors):
            if np.ptp(values @ rounded) / 2 <= 2 * scale * miss + np.abs(rounded) @ dust:
                factors, miss, plain = rounded, scale * miss, True
                break
        sums, dust = values @ factors, float(np.abs(factors) @ dust)
        middle = (sums.min() + sums.max()) / 2
        constant = next(
            c for c in (round(middle), round(middle, 2), middle) if abs(c - middle) <= miss + dust
        )
        slack = float(np.abs(sums - constant).max())
        exact = slack <= 100 * dust
        if not exact and (plain or len(columns) <= 3):
            exact = slack <= np.abs(factors) @ last_digits(values, self._single[columns])
        names = tuple(self._frame.columns[columns])
        rule = Rule(names, factors, float(constant), slack + dust, bool(exact))
        self.rules.setdefault(frozenset(columns.tolist()), rule)
        return True


def _plain_forms(factors: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Multiples of the factors, rounded as a person would have written them."""
    for digits in (0, 2):
        for scale in (1 / np.abs(factors).min(), 1 / np.abs(factors).max()):
            rounded = np.round(scale * factors, digits)
            if np.allclose(rounded, scale * factors, rtol=1e-3, atol=0):
                yield scale, rounded


def _likely_groups(frame: pd.DataFrame, search: _Search) -> Iterator[np.ndarray]:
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
    groups += [sorted(group + single) for group in groups[:-1] if len(group) + len(single) < 200]
    if search.holes.any():
        gaps = np.isnan(search.values).sum(axis=0)
        limits = np.unique(np.quantile(gaps, np.linspace(0, 1, 9), method="lower"))[:-1]
        groups += [np.flatnonzero(gaps <= limit).tolist() for limit in limits]
    groups += _twins(search.values[:, ~search.holes], np.flatnonzero(~search.holes))
    for group in dict.fromkeys(map(tuple, groups)):
        if 1 < len(group) < len(place):
            yield np.array(group)


def _twins(values: np.ndarray, columns: np.ndarray) -> list[list[int]]:
    """Pairs of columns of which one may be a multiple of the other, plus a constant."""
    centred = values - values.mean(axis=0)
    probe = np.random.default_rng(0).normal(size=len(values))
    marks = np.abs(probe @ centred) / np.linalg.norm(centred, axis=0)
    order = np.argsort(marks)
    close = np.flatnonzero(np.diff(marks[order]) < 1e-9)
    return [sorted(columns[order[at : at + 2]].tolist()) for at in close]


def plainly_independent(values: np.ndarray) -> bool:
    """The quick test that most tables end at: a few of the rows, in single precision."""
    height = values.shape[1] + SPARE_SKETCH_ROWS
    rows = values[:: max(1, len(values) // height)][:height]
    centred = (rows - rows.mean(axis=0)).astype(np.float32)
    gram = centred.T @ centred
    gram[np.diag_indices_from(gram)] *= 1 - 1e-4
    root, failed = linalg.lapack.spotrf(gram.T, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(np.diag(root)).all())


def sketched(values: np.ndarray, centre: np.ndarray, height: int) -> np.ndarray:
    """Random sums of the centred rows, which satisfy every equation that the rows do."""
    sketch = values[:height] - centre
    scales = np.random.default_rng(0).normal(size=(len(values), 1))
    for start in range(height, len(values), height):
        rows = values[start : start + height] - centre
        rows *= scales[start : start + height]
        sketch[: len(rows)] += rows
    return sketch


def independent(standard: np.ndarray) -> bool:
    """For columns of length 1."""
    gram = standard.T @ standard
    gram[np.diag_indices_from(gram)] -= NEARLY**2 / len(gram)
    root, failed = linalg.lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
    return not failed and bool(np.diag(root).min() > NEARLY)


def equations(
    triangle: np.ndarray, left: np.ndarray, rows: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """From a pivoted QR: each dependent column with the columns that it needs, and factors."""
    loose, strict = int(np.sum(left > NEARLY)), int(np.sum(left > _EXACT))
    for rank, places in ((strict, range(strict, triangle.shape[1])), (loose, range(loose, strict))):
        inverse = linalg.solve_triangular(triangle[:rank, :rank], np.eye(rank))
        uncertainty = np.linalg.norm(inverse, axis=1)
        for place in places:
            column = triangle[:, place]
            noise = np.linalg.norm(column[rank:]) / np.sqrt(max(rows - rank - 1, 1))
            needed = np.abs(inverse @ column[:rank]) > max(6 * noise, 1e-13) * uncertainty
            fitted = np.linalg.lstsq(triangle[:, :rank][:, needed], column)[0]
            yield np.append(np.flatnonzero(needed), place), np.append(fitted, -1.0)


def last_digits(values: np.ndarray, single: np.ndarray) -> np.ndarray:
    """By column, the worth of the last digit written. `single` marks columns of float32."""
    precision = np.abs(values).max(axis=0) * np.where(single, 2.0**-22, 2.0**-50)
    worth, open_ = precision.copy(), np.arange(values.shape[1])
    for digits in range(13):
        head = values[:200, open_]
        fits = np.abs(np.round(head, digits) - head).max(axis=0) <= precision[open_]
        worth[open_[fits]] = 10.0**-digits
        open_ = open_[~fits]
    return np.maximum(worth, precision)


def rounded_sums(
    values: np.ndarray, single: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float, float]]:
    """The columns, whole factors, constant and slack of each sum of three or more columns."""
    if not 3 <= values.shape[1] <= _MOST_ROUNDED_COLUMNS:
        return
    sample = values[:: max(1, len(values) // _SCREENED_ROWS)]
    whole = ~np.isnan(sample).any(axis=1)
    if whole.sum() < 2 * values.shape[1] + _SPARE_ROUNDED_ROWS:
        return
    sample = sample[whole]
    steps = last_digits(sample, single)
    spread = sample.std(axis=0) / steps
    usable = np.flatnonzero((spread >= _LEAST_SPREAD) & (spread < 1e6))
    if len(usable) < 3:
        return
    variances, axes = np.linalg.eigh(np.cov(sample[:, usable] / steps[usable], rowvar=False))
    for direction in _parted(axes[:, variances < _NOISE].T):
        factors = direction / steps[usable]
        factors = np.rint(factors / factors[np.argmax(np.abs(direction) * spread[usable])])
        columns, factors = usable[factors != 0], factors[factors != 0]
        sums = values[:, columns] @ factors
        sums, noise = sums[~np.isnan(sums)], np.abs(factors) * steps[columns]
        constant = np.rint(sums.mean())
        misses = np.abs(sums - constant)
        plausible = np.mean(misses**2) <= _NOISE * noise @ noise
        if len(columns) >= 3 and plausible and misses.max() <= noise.sum() / 2:
            yield columns, factors, float(constant), float(misses.max())


def _parted(directions: np.ndarray) -> np.ndarray:
    """Elimination parts the equations that involve different columns."""
    for index, direction in enumerate(directions):
        lead = np.argmax(np.abs(direction))
        direction /= direction[lead]
        others = np.arange(len(directions)) != index
        directions[others] -= np.outer(directions[others, lead], direction)
    return directions
