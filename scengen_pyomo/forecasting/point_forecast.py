"""The middle of the forecast for a group of columns: a stack of learners, then corrections."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .features import Covariates, Features, PowerTransform, main_axes, mean_of
from .forest import held_out_forecasts
from .past import Past
from .regression import Design, rolling_fit

# By source, the variance that it adds to each column's forecast.
Effects = dict[Hashable, np.ndarray]
_SHORTEST_RUN, _MEAN_ROWS, _LEAST_NOISE = 3, 7, 0.2
_EVIDENCE, _LARGEST, _PRIOR = 5.0, 4.0, 16.0  # In standard deviations, and the prior in squares.


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """All that the groups of columns share. The calendar's features are empty without dates."""

    past: Past
    known: Covariates
    time: Hashable
    short_waves: Features
    long_waves: Features  # The trend and the year.
    places: Features


@dataclass(frozen=True, eq=False)
class PointForecast:
    """Rows by columns, on the working scale. A row's forecast never saw that row."""

    values: np.ndarray
    doubt: np.ndarray  # How far the learners are apart.
    jumped: np.ndarray  # How sure it is that the level has just jumped.
    effects: Effects


def point_forecast(
    amounts: np.ndarray,
    indices: list[Any],
    scale: PowerTransform,
    setting: ForecastInputs,
    rng: Any,
) -> PointForecast:
    """`indices` are the columns' own within their family, or None for each if there is none."""
    past, targets = setting.past, scale.to(amounts)
    forecasts: list[np.ndarray] = [np.zeros(targets.shape)]  # That of all rows alike.
    found: list[Effects] = [{}]
    for power in (1, 0) if scale.bent.any() else (1,):
        own = PowerTransform.of(amounts[: past.learned], power)
        for forecast, effects in _learners(own.to(amounts), indices, power, setting):
            forecasts.append(scale.to(own.back(forecast)))
            found.append(effects)
    stacked = np.stack(forecasts, axis=2)
    shares = _shares(stacked, targets, past)
    centre = (stacked * shares).sum(axis=2)
    doubt = stacked[:, :, 1:].std(axis=2)
    total: Effects = defaultdict(lambda: np.zeros(targets.shape[1]))
    for share, effects in zip(shares.T, found, strict=True):
        for source, variance in effects.items():
            total[source] += share * variance
    targets[: past.checked.start] = np.nan
    for source, labels in setting.known.many_labels():
        means = past.by_label(targets - centre, labels)[:, :, None]
        step = rolling_fit(Design(np.empty((len(labels), 0)), means), targets - centre, past)[0]
        centre += step
        total[source] += step[past.checked].var(axis=0)
    if past.timed:
        centre += _carried_errors(targets - centre, centre, indices, past)
    centre += _trees(targets - centre, centre, indices, setting, rng, total)
    step, jumped = jumps(targets, centre, past) if past.timed else np.zeros((2, *centre.shape))
    return PointForecast(centre + step, doubt, jumped, dict(total))


def _learners(
    targets: np.ndarray, indices: list[Any], power: float, setting: ForecastInputs
) -> Iterator[tuple[np.ndarray, Effects]]:
    """A fixed regression; one with recent values; two around levels that drift; a random walk."""
    past, time = setting.past, setting.time
    one = Features.of(np.ones((len(targets), 1)), None)
    shared = one + setting.short_waves + setting.known.shared(power, targets)
    paired = setting.known.paired(indices, power)
    fixed, effects = _regressed(shared + setting.long_waves, paired, targets, past)
    yield fixed, effects
    if not past.timed:
        return
    calm = fixed + past.without_spikes(targets - fixed)
    recent = Features.of(_recent(calm, indices, past, targets), time)
    yield _regressed(shared, paired + recent, targets, past)
    for rate, more in ((0.04, shared + setting.long_waves), (0.2, shared)):
        # Regression with exponentially smoothed errors: both sides lose their recent level.
        level = past.smoothed(calm, rate)
        changes = [_changes(part, past, rate) for part in (more, paired)]
        forecast, effects = _regressed(changes[0], changes[1], targets - level, past)
        effects[time] = effects.get(time, 0) + level[past.checked].var(axis=0)
        yield level + forecast, effects
    last, steps = past.smoothed(calm, 1), np.diff(calm, axis=0, prepend=calm[:1])
    unit = mean_of(np.abs(targets - last)[past.checked]) + 1e-9
    drifts = np.stack([past.smoothed(steps, rate) / unit for rate in (0.3, 0.05)], axis=2)
    forecast, effects = _regressed(
        one + _changes(shared, past, 1),
        Features.of(drifts, time) + _changes(paired, past, 1),
        (targets - last) / unit,
        past,
    )
    effects = {source: unit**2 * variance for source, variance in effects.items()}
    effects[time] += last[past.checked].var(axis=0)
    yield last + unit * forecast, effects


def _changes(features: Features, past: Past, rate: float) -> Features:
    return Features(features.values - past.smoothed(features.values, rate), features.sources)


def _regressed(
    shared: Features, own: Features, targets: np.ndarray, past: Past
) -> tuple[np.ndarray, Effects]:
    design = Design(shared.values, own.values)
    half_life = max(past.learned, 200) if past.timed else np.inf
    forecast, coefficients = rolling_fit(design, targets, past, half_life)
    sources, effects = [*shared.sources, *own.sources], {}
    rows = slice(max(past.learned - 500, 0), past.learned)
    for source in dict.fromkeys(sources):
        chosen = np.array([name == source for name in sources])
        effects[source] = design.times(coefficients * chosen, rows).var(axis=0)
    return forecast, effects


def _recent(values: np.ndarray, indices: list[Any], past: Past, spiky: np.ndarray) -> np.ndarray:
    """Rows by columns by features: each column's recent values, and its group's.

    Those of the same season keep their spikes, as one may come every year.
    """
    own = [past.smoothed(values, rate) for rate in (1, 0.3, 0.05)]
    if past.season is not None:
        own += [past.seasonal(spiky, rate) for rate in (1, 0.2)]
    if values.shape[1] > 1:
        own += [part.mean(axis=1, keepdims=True) - part for part in own]
    if values.shape[1] > 2 and all(isinstance(index, int) for index in indices):
        # In a folded series, the last step of one period is just before the first of the next.
        steps = np.argsort(np.argsort(indices))
        own += [own[0][:, [steps.argmax()]] * np.exp(-steps / reach) for reach in (2, 8)]
    return np.stack(own, axis=2)


def _shares(stacked: np.ndarray, targets: np.ndarray, past: Past) -> np.ndarray:
    """Columns by learners: the convex weights with the least error, shrunk to the group's."""
    from scipy.optimize import nnls

    errors = np.nan_to_num(targets[:, :, None] - stacked)[past.checked]
    sizes = np.abs(np.median(errors, axis=2))
    weights = past.recency(0.35)[:, None] / np.maximum(sizes, sizes.mean(axis=0) + 1e-9)
    products = np.einsum("nj,njk,njl->jkl", weights, errors, errors, optimize=True)
    products /= np.einsum("jkk->jk", products).min(axis=1)[:, None, None] + 1e-12
    count = stacked.shape[2]
    shares = np.empty((targets.shape[1], count))
    usual = products.mean(axis=0)
    for column, own in enumerate(products):
        blend = own + usual * min(1, 2 * np.trace(own) / (np.trace(usual) + 1e-12))
        ridge = (10 / len(errors) + 1e-9 * np.trace(blend)) * np.eye(count)
        root = np.linalg.cholesky(blend + ridge)
        shares[column] = nnls(root.T, np.linalg.solve(root, np.ones(count)), maxiter=1000)[0]
    return shares / shares.sum(axis=1, keepdims=True)


def _carried_errors(
    errors: np.ndarray, centre: np.ndarray, indices: list[Any], past: Past
) -> np.ndarray:
    """The part of each error that the errors before it foretell."""
    size = mean_of(np.abs(errors[past.checked])) + 1e-9
    bounded = np.clip(errors / size, -4, 4)
    recent = _recent(bounded, indices, past, bounded)
    return size * rolling_fit(Design(np.empty((len(errors), 0)), recent), errors / size, past)[0]


def _trees(
    errors: np.ndarray,
    centre: np.ndarray,
    indices: list[Any],
    setting: ForecastInputs,
    rng: np.random.Generator,
    effects: Effects,
) -> np.ndarray:
    """Two forests on the errors: one of whole rows, and one of all the group's cells."""
    past, (rows, columns) = setting.past, errors.shape
    size = mean_of(np.abs(errors[past.checked])) + 1e-9
    errors = np.clip(errors / size, -6, 6)
    shared = setting.places + setting.known.shared(1, errors, bends=False)
    own = Features.of(centre[:, :, None], None) + setting.known.paired(indices, 1)
    if past.timed:
        last = past.smoothed(errors, 1)
        own += Features.of(
            np.stack([last, centre - past.smoothed(centre, 0.1)], axis=2), setting.time
        )
    by_row = shared + Features.of(main_axes(centre, past.learned, 3), None)
    forests = [(by_row.values[:, None], by_row.sources, errors[:, None])]
    spread = np.broadcast_to(shared.values[:, None], (rows, columns, len(shared.sources)))
    place = np.broadcast_to(np.arange(columns)[:, None], (rows, columns, 1))
    by_cell = Features(spread, shared.sources) + own + Features.of(place, None)
    forests.append((by_cell.values, by_cell.sources, errors[:, :, None]))
    steps = np.zeros(errors.shape)
    for features, sources, targets in forests:
        forecast, shares = held_out_forecasts(features, targets, past, rng)
        forecast = forecast.reshape(errors.shape)
        step = forecast * _slope(forecast, errors, past) / len(forests)
        steps += step
        for source, share in zip(sources, shares, strict=True):
            effects[source] += share * (size * len(forests) * step[past.checked]).var(axis=0)
    return size * steps


def _slope(forecast: np.ndarray, errors: np.ndarray, past: Past) -> np.ndarray:
    """How much of a forecast to believe, by column: the slope, shrunk by its standard error."""
    forecast, errors = forecast[past.checked], errors[past.checked]
    products, squares = np.nan_to_num(forecast * errors), forecast**2 * ~np.isnan(errors)

    def shrunk(products: np.ndarray, squares: np.ndarray, prior: Any) -> np.ndarray:
        total = squares.sum(axis=0) + 1e-12
        apart = products.sum(axis=0) / total - prior
        noise = ((products - (apart + prior) * squares) ** 2).sum(axis=0) / total**2
        return prior + apart * np.maximum(1 - noise / (apart**2 + 1e-12), 0)

    common = shrunk(products.sum(axis=1), squares.sum(axis=1), 0)
    return np.clip(shrunk(products, squares, max(common, 0)), 0, 2)


def jumps(targets: np.ndarray, centre: np.ndarray, past: Past) -> tuple[np.ndarray, np.ndarray]:
    """What to add to each forecast after a run of large errors on one side, and how sure that is.

    The step is believed as far as earlier such steps came true, so storms do not pass for jumps.
    """
    spread = 1.25 * mean_of(np.abs(targets - centre)[past.checked]) + 1e-9
    errors, centre = (targets - centre) / spread, centre / spread
    # Where most errors are nil, their mean size is no yardstick.
    noisy = pd.DataFrame(errors[past.checked]).abs().median().to_numpy() > _LEAST_NOISE
    runs = np.full((*errors.shape, 2), np.nan)
    for column in np.flatnonzero(noisy):
        there = ~np.isnan(errors[:, column])
        runs[there, column] = _run_means(errors[there, column], centre[there, column])
    missed, then = np.moveaxis(past.smoothed(runs, 1), 2, 0)
    # A new fit may have gone part of the way since.
    steps = np.clip(missed + then - centre, np.minimum(missed, 0), np.maximum(missed, 0))
    tried = np.where(np.isnan(errors), 0, steps)
    sums = np.cumsum([tried * np.nan_to_num(errors), tried**2], axis=1)
    products, squares = (past.smoothed(part, 1) + _PRIOR for part in sums)
    belief = np.clip(products / squares, 0, 1) * (missed != 0)
    return spread * belief * steps, belief


def _run_means(errors: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The latest means of both in the run that each error ends, or 0 if chance may have made it."""
    side, places = np.sign(errors) * (np.abs(errors) > 1), np.arange(len(errors))
    starts = np.maximum.accumulate(np.where(np.diff(side, prepend=9) != 0, places, 0))

    def mean(values: np.ndarray, since: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return (sums[places + 1] - sums[since]) / (places - since + 1)

    lengths, since = places - starts + 1, np.maximum(starts, places - _MEAN_ROWS + 1)
    evidence = side * mean(np.clip(errors, -_LARGEST, _LARGEST), starts) * np.sqrt(lengths)
    sure = (lengths >= _SHORTEST_RUN) & (evidence > _EVIDENCE)
    return np.column_stack([mean(errors, since), mean(centre, since)]) * sure[:, None]
