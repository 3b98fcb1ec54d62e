"""What a small set should get right, with no knowledge of the model.

The objective of a two-stage model is, nearly always, made of means, products of two columns,
and kinks E(z - t)+ in one column z or in a sum over several. Where its optimum lies depends on
the kinks' slopes, the steps P(z > t). The loss is the squared error in just those, on
standardised columns. A step weighs as much as the stretch of t that it stands for, which makes
its part the mean regret of a newsvendor who stocks for z (Cramér's distance).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...data.columns import Column
from ...data.marginals import Marginal
from ...support.tolerances import LEAST_SPREAD

_KNOTS = 20
_LABEL_DIMENSIONS = 8
_SUMS = 256
_MOST_TARGET_ROWS = 10_000
_KNOT_ROWS = 512
# The terms' weights for each column, from a factorial experiment on the benchmark.
_LABEL = 30.0
_KINK = 2.0
_STEP = 1.0
_PRODUCT = 0.6
_LINK = 3.0
_SUM_KINK = 10.0
_SUM_STEP = 1.0
# The shares of the sums that add up shortfalls, that keep units, and that keep to one kind.
_SHORTFALL_SHARE = 0.6
_RAW_SHARE = 0.7
_FAMILY_SHARE = 0.8
_SPARSEST = 0.1
_LOWEST_KNOT = 0.25  # Capacity is seldom set below a total's lower quartile.


class Loss(NamedTuple):
    """The loss's tables. A state gives each scenario and column an index into the column's grid."""

    grid_sizes: np.ndarray
    margins: np.ndarray  # column, grid index, term: that value's error; term 0 is the mean's
    starts: np.ndarray  # Column j is dimensions starts[j] to starts[j + 1] of a row's vector.
    vectors: np.ndarray  # dimension, grid index
    products: np.ndarray  # The data's mean products of two dimensions.
    pair_weights: np.ndarray  # Their weights: 0 within a column.
    parts: np.ndarray  # column, grid index, sum: what that value adds to the sum
    knots: np.ndarray
    excess: np.ndarray  # The data's E(sum - knot)+.
    tails: np.ndarray  # The data's P(sum > knot).
    rises: np.ndarray  # The root of each step's weight.


def scenario_errors(loss: Loss, state: np.ndarray) -> np.ndarray:
    """Scenarios by terms, such that the loss is the squared length of probabilities @ this."""
    columns = np.arange(state.shape[1])
    owner = np.repeat(columns, np.diff(loss.starts))
    rows = loss.vectors[np.arange(len(owner)), state[:, owner]]
    first, second = np.nonzero(owner[:, None] < owner)
    products = rows[:, first] * rows[:, second] - loss.products[first, second]
    sums = loss.parts[columns, state].sum(axis=1) - loss.knots
    return np.hstack(
        [
            loss.margins[columns, state].reshape(len(state), -1),
            np.sqrt(loss.pair_weights[first, second]) * products,
            np.maximum(sums, 0) - loss.excess,
            loss.rises * ((sums > 0) - loss.tails),
        ]
    )


def build_loss(
    columns: list[Column], grids: list[np.ndarray], weights: np.ndarray, rng: np.random.Generator
) -> Loss:
    rows: slice | np.ndarray = slice(None)
    if len(weights) > _MOST_TARGET_ROWS:
        rows = _spread_rows(weights, _MOST_TARGET_ROWS, rng)
        weights = np.full(_MOST_TARGET_ROWS, 1 / _MOST_TARGET_ROWS)
    longest = max(map(len, grids))
    margins = np.zeros((len(columns), longest, 2 * _KNOTS + 1))
    vectors, data = [], []
    for j, (column, grid) in enumerate(zip(columns, grids, strict=True)):
        marginal = column.marginal
        scores = grid if marginal.continuous else marginal.scores[grid]
        margins[j, : len(grid)] = _margin_errors(marginal, scores)
        vectors.append(_embedding(marginal, np.resize(scores, longest)))
        data.append(_embedding(marginal, marginal.scores[column.codes[rows]]))
    starts = np.cumsum([0, *(block.shape[1] for block in vectors)])
    sample = np.hstack(data)
    sample -= weights @ sample  # A sample of the rows must not pull against the exact means.
    sizes = [column.marginal.deviation if column.marginal.numeric else 0 for column in columns]
    owner = np.repeat(np.arange(len(columns)), np.diff(starts))
    products = (sample.T * weights) @ sample
    families = np.array([_column_class(column.marginal) for column in columns])[owner]
    slopes, floors = _random_sums(sample, weights, np.array(sizes)[owner], families, rng)
    sums = np.asarray(sum(_summands(sample.T, slopes, floors)), dtype=float)
    spread = np.sqrt(weights @ (sums - weights @ sums) ** 2)
    spread = np.maximum(
        spread, 0.1 * spread.mean() + LEAST_SPREAD
    )  # Some sums are constant by an identity.
    scale = np.sqrt(_SUM_KINK * len(columns) / _SUMS) / spread
    knots, stretches = _knots(sums[_spread_rows(weights, _KNOT_ROWS, rng)], rng)
    parts = np.add.reduceat(list(_summands(np.hstack(vectors).T, slopes, floors)), starts[:-1])
    return Loss(
        np.array([len(grid) for grid in grids]),
        margins,
        starts,
        np.ascontiguousarray(np.hstack(vectors).T),
        products,
        _pair_weights(products, owner, families != "amount"),
        (scale * parts).astype(np.float32),
        scale * knots,
        scale * (weights @ np.maximum(sums - knots, 0)),
        weights @ (sums > knots),
        np.sqrt(_SUM_STEP * len(columns) / _SUMS * stretches / spread).astype(np.float32),
    )


def _column_class(marginal: Marginal) -> str:
    if len(marginal.scores) == 2:
        return "flag"
    return "amount" if marginal.numeric else "label"


def _pair_weights(products: np.ndarray, owner: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """The weight of each product. An amount times its most directly linked flag counts most."""
    apart = owner[:, None] != owner
    precision = np.linalg.inv(products + 0.05 * np.eye(len(products)))
    ties = precision**2 / np.outer(np.diag(precision), np.diag(precision))
    ties = (ties * (switches[:, None] & ~switches)) ** 2
    ties /= ties.sum(axis=0) + 1e-4
    return apart * (_PRODUCT / max(owner[-1], 1) + _LINK * (ties + ties.T))


def _spread_rows(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random(count)) / count)


def _embedding(marginal: Marginal, scores: np.ndarray) -> np.ndarray:
    """Scores as centred vectors with a total variance of about 1."""
    standard = ((scores - marginal.mean) / marginal.deviation)[:, None]
    if marginal.numeric:
        return standard
    shares = marginal.probabilities
    common = (
        _common(shares, _LABEL_DIMENSIONS) if len(shares) > 2 else np.array([np.argmax(shares)])
    )
    if not len(common):
        return standard
    spread = np.sqrt(np.sum(shares[common] * (1 - shares[common])))
    indicators = ((scores[:, None] == common) - shares[common]) / spread
    return np.hstack([standard, indicators]) / np.sqrt(2) if _by_place(marginal) else indicators


def _common(shares: np.ndarray, most: int) -> np.ndarray:
    """All labels if they fit, and else those that stand out. A cut among equals would bias."""
    order = np.argsort(-shares, kind="stable")
    return order if len(order) <= most else order[shares[order] > 1 / most]


def _by_place(marginal: Marginal) -> bool:
    """Whether a label's place in the order counts. It is all that rare labels are known by."""
    return len(marginal.scores) > (2 if marginal.kind == "ordered" else _LABEL_DIMENSIONS)


def dimensions(marginal: Marginal) -> int:
    """About how many numbers stand for one value."""
    return 1 if marginal.numeric else min(len(marginal.scores) - 1, _LABEL_DIMENSIONS)


def _margin_errors(marginal: Marginal, scores: np.ndarray) -> np.ndarray:
    """Each score's error in the mean, then in kinks and steps at the marginal's quantiles."""
    errors = np.zeros((len(scores), 2 * _KNOTS + 1))
    shares = marginal.probabilities
    if marginal.numeric or _by_place(marginal):
        errors[:, 0] = _embedding(marginal, scores)[:, 0]
    if not marginal.numeric:
        common = _common(shares, errors.shape[1] - 1)
        shown = scores[:, None] == common
        errors[:, 1 : 1 + len(common)] = (shown - shares[common]) * np.sqrt(_LABEL)
        return errors
    if len(shares) > 2:  # With two values the mean says it all.
        standard = _embedding(marginal, marginal.scores)[:, 0]
        edges = standard[marginal.level_at(np.linspace(0.01, 0.99, _KNOTS + 1))]
        knots = (edges[:-1] + edges[1:]) / 2
        above = np.searchsorted(standard, knots, side="right")
        tails = np.append(np.cumsum(shares[::-1])[::-1], 0)[above]
        excess = np.append(np.cumsum((shares * standard)[::-1])[::-1], 0)[above] - knots * tails
        kinks, steps = np.maximum(errors[:, :1] - knots, 0), errors[:, :1] > knots
        errors[:, 1 : 1 + _KNOTS] = (kinks - excess) * np.sqrt(_KINK / _KNOTS)
        errors[:, 1 + _KNOTS :] = (steps - tails) * np.sqrt(_STEP * np.diff(edges))
    return errors


def _random_sums(
    sample: np.ndarray,
    weights: np.ndarray,
    sizes: np.ndarray,
    families: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums of slope * max(value, floor) over random subsets of the dimensions.

    With floors a sum is a total shortfall. Some sums keep the columns' own units, as a total
    of like things does.
    """
    shape = (sample.shape[1], _SUMS)
    chosen = rng.random(shape) < rng.uniform(_SPARSEST, 1, _SUMS)
    anchors = rng.integers(shape[0], size=_SUMS)
    chosen &= (families[:, None] == families[anchors]) | (rng.random(_SUMS) > _FAMILY_SHARE)
    chosen[anchors, np.arange(_SUMS)] = True
    slopes = chosen * rng.uniform(0.5, 1.5, shape)
    if sizes.any():
        slopes *= np.where(rng.random(_SUMS) < _RAW_SHARE, sizes[:, None] / sizes.max(), 1)
    ascending = np.sort(sample[_spread_rows(weights, _KNOT_ROWS, rng)], axis=0)
    places = np.clip(rng.uniform(0.2, 0.9, _SUMS) + rng.uniform(-0.15, 0.15, shape), 0, 0.999)
    floors = np.take_along_axis(ascending.T, (places * _KNOT_ROWS).astype(int), axis=1)
    # A floor on a flag would only drop it, or change nothing.
    floored = (rng.random(_SUMS) < _SHORTFALL_SHARE) & (floors < ascending[-1][:, None])
    return slopes.astype(np.float32), np.where(floored, floors, -np.inf).astype(np.float32)


def _summands(values: np.ndarray, slopes: np.ndarray, floors: np.ndarray) -> Iterator[np.ndarray]:
    """For each dimension, what each of its values adds to each sum."""
    for line, slope, floor in zip(values.astype(np.float32), slopes, floors, strict=True):
        yield slope * np.maximum(line[:, None], floor)


def _knots(sums: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A random quantile of each sum, and the slope of its quantile function there."""
    ascending, each, reach = np.sort(sums, axis=0), np.arange(_SUMS), _KNOT_ROWS // 40
    first = int(_LOWEST_KNOT * _KNOT_ROWS)
    places = rng.permutation(np.linspace(first, _KNOT_ROWS - reach - 1, _SUMS).astype(int))
    low, high = ascending[places - reach, each], ascending[places + reach, each]
    # The shift keeps a knot off an atom, where rounding would decide the step.
    knots = (low + high) / 2 + 1e-3 * (ascending[-1] - ascending[0] + 1e-6)
    return knots, (high - low) * _KNOT_ROWS / (2 * reach)
