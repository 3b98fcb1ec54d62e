"""The point forecast of a group of columns: stacked regressions, then corrections of their errors.

The corrections are label means, an autoregression, extremely randomised trees (Geurts, Ernst and
Wehenkel 2006) and level shifts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.tolerances import LEAST_SPREAD, LEAST_VARIANCE, TINY_DIVISOR
from .features import Covariates, Features, PowerTransform, principal_scores
from .regression import Design, rolling_fit
from .time_split import TimeSplit

# By source, the variance that it adds to each column's forecast.
Effects = dict[Hashable, np.ndarray]
_SHORTEST_RUN = 3
_MEAN_ROWS = 7
_LEAST_NOISE = 0.2
_EVIDENCE = 5.0  # In standard deviations, and so is the next.
_LARGEST = 4.0
_PRIOR = 16.0  # In squared standard deviations.
_TREES = 60
_MOST_SAMPLES = 4_000
_TARGET_AXES = 6
# Shares of the rows: a run that a tree forecasts, and a gap on each side of it. Without the gap,
# a spell of errors would foretell itself.
_HELD_OUT = 0.25
_GAP = 0.05
_OVER_RECORD = 1.3
_LEVEL_RATE = 0.15
_SEASON_RATE = 0.2


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """All that the groups of columns share. The calendar's features are empty without dates."""

    split: TimeSplit
    known: Covariates
    time: Hashable
    short_waves: Features
    long_waves: Features  # The trend and the year.
    places: Features
    labels: list[tuple[Hashable, np.ndarray]]  # Those too many to get a feature each, by source.


@dataclass(frozen=True, eq=False)
class PointForecast:
    """Out-of-sample forecasts, rows by columns, after the power transform."""

    values: np.ndarray
    doubt: np.ndarray  # How far the learners are apart.
    jumped: np.ndarray  # How sure it is that the level has just jumped.
    effects: Effects


def point_forecast(
    amounts: np.ndarray,
    indices: list[Any],
    transform: PowerTransform,
    inputs: ForecastInputs,
    rng: Any,
) -> PointForecast:
    """Forecast `amounts`. `indices` has each column's index, or None if it is not indexed."""
    split, targets = inputs.split, transform.to(amounts)
    forecasts: list[np.ndarray] = [np.zeros(targets.shape)]  # The unconditional mean.
    found: list[Effects] = [{}]
    for power in (1, 0) if transform.powered.any() else (1,):
        own = PowerTransform.of(amounts[: split.learned], power)
        for forecast, effects in _base_forecasts(own.to(amounts), indices, power, inputs):
            forecasts.append(transform.to(own.back(forecast)))
            found.append(effects)
    for ensemble in inputs.known.ensembles(indices):
        # Its mean is a forecast as it stands, where it is one of that very column.
        mean = transform.to(np.broadcast_to(ensemble.mean, amounts.shape))
        near = split.mean_absolute(targets - mean) < split.mean_absolute(targets)
        if near.any():
            forecasts.append(np.where(near & ~np.isnan(mean), mean, forecasts[1]))
            found.append({ensemble.family: near * forecasts[-1][split.checked].var(axis=0)})
    stacked = np.stack(forecasts, axis=2)
    shares = _stacking_weights(stacked, targets, split)
    centre = (stacked * shares).sum(axis=2)
    doubt = stacked[:, :, 1:].std(axis=2)
    total: Effects = defaultdict(lambda: np.zeros(targets.shape[1]))
    for share, effects in zip(shares.T, found, strict=True):
        for source, variance in effects.items():
            total[source] += share * variance
    targets[: split.checked.start] = np.nan
    for source, labels in inputs.labels:
        means = split.by_label(targets - centre, labels)[:, :, None]
        step = rolling_fit(Design(np.empty((len(labels), 0)), means), targets - centre, split)[0]
        centre += step
        total[source] += step[split.checked].var(axis=0)
    if split.timed:
        centre += _error_correction(targets - centre, centre, indices, split)
    centre += _forest_correction(targets - centre, centre, indices, inputs, rng, total)
    step, jumped = (
        level_shifts(targets, centre, split) if split.timed else np.zeros((2, *centre.shape))
    )
    centre += step
    if split.timed and transform.powered.any():
        top = transform.to(_highest_forecasts(amounts, transform.back(forecasts[1]), split))
        top = np.where(transform.powered, top, np.inf)[split.learned :]
        centre[split.learned :] = np.minimum(centre[split.learned :], top)
    return PointForecast(centre, doubt, jumped, dict(total))


def _highest_forecasts(amounts: np.ndarray, static: np.ndarray, split: TimeSplit) -> np.ndarray:
    """A limit on each forecast, since regressions on recent values overshoot after a jump.

    It is a margin over the record with its last rise carried on, or over the `static` regression,
    which has the trend and the known columns.
    """
    record = split.smoothed(np.fmax.accumulate(amounts), 1)
    rise = split.smoothed(np.diff(amounts, axis=0, prepend=np.nan), 1)
    ahead = (np.arange(len(amounts)) - split.latest)[:, None]
    return _OVER_RECORD * np.maximum(record + ahead * np.maximum(rise, 0), static)


def _base_forecasts(
    targets: np.ndarray, indices: list[Any], power: float, inputs: ForecastInputs
) -> Iterator[tuple[np.ndarray, Effects]]:
    """Yield a static regression, one on lags, three with drifting levels, and a random walk."""
    split, time = inputs.split, inputs.time
    one = Features.of(np.ones((len(targets), 1)), None)
    shared = one + inputs.short_waves + inputs.known.shared(power, targets)
    paired = inputs.known.paired(indices, power)
    fixed, effects = _regressed(shared + inputs.long_waves, paired, targets, split)
    yield fixed, effects
    if not split.timed:
        return
    calm = fixed + split.without_spikes(targets - fixed)
    recent = Features.of(_recent(calm, indices, split, targets), time)
    yield _regressed(shared, paired + recent, targets, split)
    for rate, more in ((0.04, shared + inputs.long_waves), (0.2, shared)):
        # Regression with exponentially smoothed errors: both sides lose their recent level.
        level = split.smoothed(calm, rate)
        changes = [_changes(part, split, rate) for part in (more, paired)]
        forecast, effects = _regressed(changes[0], changes[1], targets - level, split)
        effects[time] = effects.get(time, 0) + level[split.checked].var(axis=0)
        yield level + forecast, effects
    if split.season is not None:
        yield _holt_winters(targets, calm, shared.without(time), paired, inputs)
    last, steps = split.smoothed(calm, 1), np.diff(calm, axis=0, prepend=calm[:1])
    unit = split.mean_absolute(targets - last)
    drifts = np.stack([split.smoothed(steps, rate) / unit for rate in (0.3, 0.05)], axis=2)
    forecast, effects = _regressed(
        one + _changes(shared, split, 1),
        Features.of(drifts, time) + _changes(paired, split, 1),
        (targets - last) / unit,
        split,
    )
    effects = {source: unit**2 * variance for source, variance in effects.items()}
    effects[time] += last[split.checked].var(axis=0)
    yield last + unit * forecast, effects


def _holt_winters(
    targets: np.ndarray, calm: np.ndarray, shared: Features, own: Features, inputs: ForecastInputs
) -> tuple[np.ndarray, Effects]:
    """A level and a season that both drift, and a regression on what they leave."""
    split = inputs.split

    def smooth(values: np.ndarray) -> np.ndarray:
        level = split.smoothed(values, _LEVEL_RATE)
        return level + split.seasonal(values - level, _SEASON_RATE)

    base = smooth(calm)
    shared, own = (Features(f.values - smooth(f.values), f.sources) for f in (shared, own))
    missed = np.stack([split.smoothed(calm - base, rate) for rate in (1, _SEASON_RATE)], axis=2)
    forecast, effects = _regressed(
        shared, own + Features.of(missed, inputs.time), targets - base, split
    )
    effects[inputs.time] += base[split.checked].var(axis=0)
    return base + forecast, effects


def _changes(features: Features, split: TimeSplit, rate: float) -> Features:
    return Features(features.values - split.smoothed(features.values, rate), features.sources)


def _regressed(
    shared: Features, own: Features, targets: np.ndarray, split: TimeSplit
) -> tuple[np.ndarray, Effects]:
    design = Design(shared.values, own.values)
    half_life = max(split.learned, 200) if split.timed else np.inf
    forecast, coefficients = rolling_fit(design, targets, split, half_life)
    sources, effects = [*shared.sources, *own.sources], {}
    rows = slice(max(split.learned - 500, 0), split.learned)
    for source in dict.fromkeys(sources):
        chosen = np.array([name == source for name in sources])
        effects[source] = design.times(coefficients * chosen, rows).var(axis=0)
    return forecast, effects


def _recent(
    values: np.ndarray, indices: list[Any], split: TimeSplit, spiky: np.ndarray
) -> np.ndarray:
    """Rows by columns by features: each column's recent values, and its group's.

    Those of the same season keep their spikes, as one may come every year.
    """
    own = [split.smoothed(values, rate) for rate in (1, 0.3, 0.05)]
    if split.season is not None:
        own += [split.seasonal(spiky, rate) for rate in (1, 0.2)]
    if values.shape[1] > 1:
        own += [part.mean(axis=1, keepdims=True) - part for part in own]
    if values.shape[1] > 2 and all(isinstance(index, int) for index in indices):
        # In a folded series, the last step of one period is just before the first of the next.
        steps = np.argsort(np.argsort(indices))
        own += [own[0][:, [steps.argmax()]] * np.exp(-steps / reach) for reach in (2, 8)]
    return np.stack(own, axis=2)


def _stacking_weights(stacked: np.ndarray, targets: np.ndarray, split: TimeSplit) -> np.ndarray:
    """Columns by learners: the convex weights with the least error, shrunk to the group's."""
    from scipy.optimize import nnls

    errors = np.nan_to_num(targets[:, :, None] - stacked)[split.checked]
    sizes = np.abs(np.median(errors, axis=2))
    weights = split.recency(0.35)[:, None] / np.maximum(sizes, sizes.mean(axis=0) + LEAST_SPREAD)
    products = np.einsum("nj,njk,njl->jkl", weights, errors, errors, optimize=True)
    products /= np.einsum("jkk->jk", products).min(axis=1)[:, None, None] + LEAST_VARIANCE
    count = stacked.shape[2]
    shares = np.empty((targets.shape[1], count))
    usual = products.mean(axis=0)
    for column, own in enumerate(products):
        blend = own + usual * min(1, 2 * np.trace(own) / (np.trace(usual) + LEAST_VARIANCE))
        ridge = (10 / len(errors) + LEAST_SPREAD * np.trace(blend)) * np.eye(count)
        root = np.linalg.cholesky(blend + ridge)
        shares[column] = nnls(root.T, np.linalg.solve(root, np.ones(count)), maxiter=1000)[0]
    return shares / shares.sum(axis=1, keepdims=True)


def _error_correction(
    errors: np.ndarray, centre: np.ndarray, indices: list[Any], split: TimeSplit
) -> np.ndarray:
    """The part of each error that a regression on the errors before it predicts."""
    size = split.mean_absolute(errors)
    bounded = np.clip(errors / size, -4, 4)
    recent = _recent(bounded, indices, split, bounded)
    return size * rolling_fit(Design(np.empty((len(errors), 0)), recent), errors / size, split)[0]


def _forest_correction(
    errors: np.ndarray,
    centre: np.ndarray,
    indices: list[Any],
    inputs: ForecastInputs,
    rng: np.random.Generator,
    effects: Effects,
) -> np.ndarray:
    """The errors as two forests predict them: one on whole rows, and one on single cells."""
    split, (rows, columns) = inputs.split, errors.shape
    size = split.mean_absolute(errors)
    errors = np.clip(errors / size, -6, 6)
    shared = inputs.places + inputs.known.shared(1, errors, hinges=False)
    own = Features.of(centre[:, :, None], None) + inputs.known.paired(indices, 1)
    if split.timed:
        last = split.smoothed(errors, 1)
        own += Features.of(
            np.stack([last, centre - split.smoothed(centre, 0.1)], axis=2), inputs.time
        )
    by_row = shared + Features.of(principal_scores(centre, split.learned, 3), None)
    forests = [(by_row.values[:, None], by_row.sources, errors[:, None])]
    spread = np.broadcast_to(shared.values[:, None], (rows, columns, len(shared.sources)))
    place = np.broadcast_to(np.arange(columns)[:, None], (rows, columns, 1))
    by_cell = Features(spread, shared.sources) + own + Features.of(place, None)
    forests.append((by_cell.values, by_cell.sources, errors[:, :, None]))
    steps = np.zeros(errors.shape)
    for features, sources, targets in forests:
        forecast, shares = held_out_forecasts(features, targets, split, rng)
        forecast = forecast.reshape(errors.shape)
        step = forecast * believed_slope(forecast, errors, split) / len(forests)
        steps += step
        for source, share in zip(sources, shares, strict=True):
            effects[source] += share * (size * len(forests) * step[split.checked]).var(axis=0)
    return size * steps


def believed_slope(forecast: np.ndarray, errors: np.ndarray, split: TimeSplit) -> np.ndarray:
    """How much of a forecast to believe, by column: the slope, shrunk by its standard error."""
    forecast, errors = forecast[split.checked], errors[split.checked]
    products, squares = np.nan_to_num(forecast * errors), forecast**2 * ~np.isnan(errors)

    def shrunk(products: np.ndarray, squares: np.ndarray, prior: Any) -> np.ndarray:
        total = squares.sum(axis=0) + LEAST_VARIANCE
        apart = products.sum(axis=0) / total - prior
        noise = ((products - (apart + prior) * squares) ** 2).sum(axis=0) / total**2
        return prior + apart * np.maximum(1 - noise / (apart**2 + LEAST_VARIANCE), 0)

    common = shrunk(products.sum(axis=1), squares.sum(axis=1), 0)
    return np.clip(shrunk(products, squares, max(common, 0)), 0, 2)


def level_shifts(
    targets: np.ndarray, centre: np.ndarray, split: TimeSplit
) -> tuple[np.ndarray, np.ndarray]:
    """What to add to each forecast after a run of large errors on one side, and how sure that is.

    The step is believed as far as earlier such steps came true, so storms do not pass for jumps.
    """
    spread = 1.25 * split.mean_absolute(targets - centre)
    errors, centre = (targets - centre) / spread, centre / spread
    # Where most errors are nil, their mean size is no measure of the noise.
    noisy = pd.DataFrame(errors[split.checked]).abs().median().to_numpy() > _LEAST_NOISE
    runs = np.full((*errors.shape, 2), np.nan)
    for column in np.flatnonzero(noisy):
        there = ~np.isnan(errors[:, column])
        runs[there, column] = _run_means(errors[there, column], centre[there, column])
    missed, then = np.moveaxis(split.smoothed(runs, 1), 2, 0)
    # A new fit may have gone part of the way since.
    steps = np.clip(missed + then - centre, np.minimum(missed, 0), np.maximum(missed, 0))
    tried = np.where(np.isnan(errors), 0, steps)
    sums = np.cumsum([tried * np.nan_to_num(errors), tried**2], axis=1)
    products, squares = (split.smoothed(part, 1) + _PRIOR for part in sums)
    belief = np.clip(products / squares, 0, 1) * (missed != 0)
    # The regressions read a jump as a trend too. It may go on only as fast as it last did.
    seen = np.nan_to_num(targets / spread, nan=-np.inf)
    rise = split.smoothed(np.diff(targets / spread, axis=0, prepend=np.nan), 1)
    ahead = (np.arange(len(seen)) - split.latest)[:, None]
    top = np.maximum.accumulate(seen)[split.latest] + ahead * np.maximum(rise, 0) + 1
    steps = np.where(missed > 0, np.minimum(belief * steps, top - centre), belief * steps)
    return spread * steps, belief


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


def held_out_forecasts(
    features: np.ndarray, targets: np.ndarray, split: TimeSplit, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Forecasts by trees that saw neither the row nor its neighbours, and the features' shares.

    `features` is rows by samples by features, and `targets` is rows by samples by outputs.
    """
    from scipy.sparse import csr_array
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    rows, samples, outputs = targets.shape
    # A feature of pure noise shows what share a feature gets for nothing.
    probe = np.random.default_rng(rng.integers(2**32)).random((rows, 1, 1)).repeat(samples, axis=1)
    inputs = np.concatenate([features, probe], axis=2, dtype=np.float32).reshape(rows * samples, -1)
    row = np.arange(rows).repeat(samples)
    wanted = row >= split.checked.start
    usable = wanted & (row < split.learned) & ~np.isnan(targets).all(axis=2).ravel()
    values = np.nan_to_num(targets).reshape(-1, outputs)
    guides = np.ascontiguousarray(principal_scores(values, split.learned * samples, _TARGET_AXES))
    place = (row - split.checked.start) / (split.learned - split.checked.start)
    sums, counts, shares = np.zeros(values.shape), np.zeros(len(values)), np.zeros(inputs.shape[1])
    state = np.random.RandomState(rng.integers(2**32))
    for number in range(_TREES):
        apart = np.abs((place - number / _TREES) % 1 - 0.5) - _HELD_OUT / 2
        train = np.flatnonzero(usable & (apart > _GAP * split.timed))
        others = np.flatnonzero(wanted & (apart <= 0) | (row >= split.learned))
        if len(train) > _MOST_SAMPLES:
            train = rng.choice(train, _MOST_SAMPLES, replace=False)
        if not len(train):
            continue
        leaf = 3 if samples == 1 else 6
        tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=1.0, random_state=state)
        weights = split.weights[row[train]]
        with config_context(skip_parameter_validation=True):
            tree.fit(inputs[train], guides[train], weights, check_input=False)
        nodes = tree.tree_
        places = nodes.apply(inputs[train]), np.arange(len(train))
        members = csr_array((weights, places), shape=(nodes.node_count, len(train)))
        means = members @ values[train] / nodes.weighted_n_node_samples[:, None]
        sums[others] += means[nodes.apply(inputs[others])]
        counts[others] += 1
        shares += nodes.compute_feature_importances(normalize=False)
    shares = np.maximum(shares[:-1] - 1.5 * shares[-1], 0)
    forecasts = sums / np.maximum(counts, 1)[:, None]
    return forecasts.reshape(targets.shape), shares / max(shares.sum(), TINY_DIVISOR)
