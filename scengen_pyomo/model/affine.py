"""Finding the affine formulas that give numbers exactly, where there are any.

`points` is rows by variables, and `values` is rows by the numbers to explain. Formulas are the
intercept and then a slope for each variable, by numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..support.tolerances import AFFINE_TOLERANCE, CANCELLATION

# A sparse formula is believed only if it rests on this many rows for each of its terms.
_ROWS_A_TERM, _MOST_TERMS = 3, 16
_SIGNIFICANT_DIGITS = 13  # Fewer than a fit has right, so that a slope of 1 is exactly 1.


def with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])


def values_at(points: np.ndarray, formulas: sparse.csc_array) -> np.ndarray:
    """The formulas' values, with 0 where their terms cancel."""
    design = with_ones(points)
    values, sizes = design @ formulas, np.abs(design) @ abs(formulas)
    return np.where(np.abs(values) <= CANCELLATION * sizes, 0.0, values)


def sparse_fit(points: np.ndarray, values: np.ndarray) -> sparse.csc_array | None:
    """Formulas of few terms, by forward selection. None if some number has no such formula.

    A value of NaN is unknown, and any value fits it.
    """
    distinct, place = np.unique(values, axis=1, return_inverse=True)
    rows: list[int] = []
    starts, slopes = [0], []
    for numbers in distinct.T:
        known = ~np.isnan(numbers)
        own, numbers = points[known], numbers[known]
        if not np.isfinite(numbers).all() or (terms := _forward_selection(own, numbers)) is None:
            return None
        formula = _least_squares(own[:, terms], numbers[:, None])
        if (misfits(own[:, terms], numbers[:, None], formula) > 1).any():
            return None
        rows += [0, *(1 + term for term in terms)]
        slopes += formula[:, 0].tolist()
        starts.append(len(rows))
    formulas = sparse.csc_array((slopes, rows, starts), (1 + points.shape[1], distinct.shape[1]))
    formulas.eliminate_zeros()
    return formulas[:, place.ravel()]


def dense_fit(points: np.ndarray, values: np.ndarray) -> sparse.csc_array:
    """Least squares in all variables, for finite values. Equal numbers get equal formulas."""
    distinct, place = np.unique(values, axis=1, return_inverse=True)
    return sparse.csc_array(_least_squares(points, distinct))[:, place.ravel()]


def misfits(points: np.ndarray, values: np.ndarray, formulas: Any) -> np.ndarray:
    """Rows by numbers: the formulas' errors, in tolerances. Above 1 is wrong.

    Each row has its own tolerance, so that a huge row hides no error in the others.
    """
    design = with_ones(points)
    sizes = np.abs(design) @ abs(formulas) + np.abs(values)
    tolerances = AFFINE_TOLERANCE * np.minimum(sizes, _spreads(values)) + CANCELLATION * sizes
    return np.abs(values - design @ formulas) / (tolerances + np.finfo(float).tiny)


def leverages(points: np.ndarray) -> np.ndarray:
    """For each row, the share of its own fitted value that it decides."""
    return (linalg.orth(with_ones(_standardised(points)[0]), AFFINE_TOLERANCE) ** 2).sum(axis=1)


def spanning_rows(points: np.ndarray) -> np.ndarray:
    """As few rows as have all the others in their affine hull, by QR with pivoting."""
    triangle, order = linalg.qr(with_ones(_standardised(points)[0]).T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return order[: np.count_nonzero(pivots > AFFINE_TOLERANCE * pivots[0])]


def equations_of(points: np.ndarray) -> sparse.csc_array:
    """Formulas that are 0 on the points' affine hull, and only there, in standard deviations."""
    standard, centre, spread = _standardised(points)
    triangle = np.linalg.qr(standard, mode="r")  # It has the same null space, in fewer rows.
    normals = linalg.null_space(triangle, AFFINE_TOLERANCE) / spread[:, None]
    return sparse.csc_array(np.vstack([-centre @ normals, normals]))


def satisfy(points: np.ndarray, equations: sparse.csc_array) -> np.ndarray:
    """Marks the points that lie in the affine set of `equations_of`."""
    return (np.abs(values_at(points, equations)) <= AFFINE_TOLERANCE).all(axis=1)


def _forward_selection(points: np.ndarray, numbers: np.ndarray) -> list[int] | None:
    """The few variables in which the numbers are exactly affine."""
    columns, left = _standardised(points)[0], numbers - numbers.mean()
    tolerance = AFFINE_TOLERANCE * _spreads(numbers) + CANCELLATION * np.abs(numbers).max()
    terms: list[int] = []
    while np.abs(left).max() > tolerance:
        lengths = np.linalg.norm(columns, axis=0)
        usable = lengths > AFFINE_TOLERANCE
        if not usable.any() or len(terms) >= min(len(numbers) // _ROWS_A_TERM, _MOST_TERMS):
            return None
        terms.append(int(np.argmax(np.abs(left @ columns) / np.where(usable, lengths, np.inf))))
        direction = columns[:, terms[-1]] / lengths[terms[-1]]
        left = left - direction * (direction @ left)
        columns = columns - np.outer(direction, direction @ columns)
    return terms


def _least_squares(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Without the terms that are only rounding errors."""
    standard, _, spread = _standardised(points)
    means, noise = values.mean(axis=0), CANCELLATION * np.abs(values).max(axis=0)
    slopes = np.linalg.lstsq(standard, values - means, AFFINE_TOLERANCE)[0]
    slopes = _rounded(np.where(np.abs(slopes) > noise, slopes, 0.0) / spread[:, None])
    # The row with the smallest terms knows the intercept to the most digits.
    sizes = np.abs(points) @ np.abs(slopes) + np.abs(values)
    smallest = np.argmin(sizes, axis=0), np.arange(values.shape[1])
    intercepts = (values - points @ slopes)[smallest]
    intercepts[np.abs(intercepts) <= CANCELLATION * sizes[smallest]] = 0.0
    return np.vstack([_rounded(intercepts), slopes])


def _standardised(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the centre and the spread that were taken out. A constant variable becomes 0."""
    varies = np.ptp(points, axis=0) > 0
    centre = np.where(varies, points.mean(axis=0), points[0])
    spread = np.where(varies, points.std(axis=0), np.where(centre, np.abs(centre), 1.0))
    return (points - centre) / spread, centre, spread


def _spreads(values: np.ndarray) -> np.ndarray:
    """Each number's median absolute deviation, which a large constant does not change."""
    return np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """A number that is nearly a short decimal becomes that decimal."""
    short, at = numbers.copy(), numbers != 0
    short[at] = [float(f"{number:.{_SIGNIFICANT_DIGITS}g}") for number in numbers[at].tolist()]
    return short
