"""Fit a forecast to a history, and make each period's scenarios by a residual bootstrap.

Scenario i of an amount is point forecast + scale * standardised residual i, after a power
transform. Flags and labels stay as in row i, and the rows are reweighted to match their forecast
probabilities. Last, the data's identities are repaired.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import families
from ..data.identities import AT_MOST, Identities, Implication, find_identities, violations
from ..data.repair import Repair
from ..data.table import Table
from ..data.timestamps import DAY
from ..support.errors import IdentityNotice, listing, notice, option
from ..support.runtime import one_blas_thread
from .bootstrap import FEWEST_SEEN, SHUFFLES, ResidualBootstrap, fit_bootstrap, significant
from .encoding import EncodedHistory, ceiling_of, domain_of, encode_cells
from .features import Covariates, Features, PowerTransform
from .fixed_values import FixedValues, Key, find_fixed_values, keys_of, possible_rows
from .history import History, filled
from .holidays import SOURCE, Holidays
from .point_forecast import Effects, ForecastInputs, point_forecast
from .scale import trust_and_gain
from .time_split import TimeSplit
from .zeros import launches, level_before_stop

_MOST_ROWS = 5_000
_FEWEST_ROWS = 10
_LEAST_WEIGHT = 1e-3  # Of the mean weight.
_MOST_TRAINING_ROWS = 20_000
_MOST_CELLS = 500_000
_ENOUGH_ROWS = 1_500
_MOST_LABELS = 12
_MOST_EVENTS = 120
_MOST_NAMED = 30
_STRAY_VIOLATIONS = 2
_MUCH_LOWER = 0.75  # Times the level before a stop.
_NEARLY_A_YEAR = 350 * DAY


@dataclass(frozen=True, eq=False)
class EventForecast:
    """The forecast probabilities of events, such as a label's being `snow`."""

    columns: np.ndarray
    happened: np.ndarray
    forecasts: np.ndarray  # A row for each period, and so for the trust.
    trust: np.ndarray
    gain: np.ndarray

    def tilted(self, weights: np.ndarray, period: int) -> np.ndarray:
        """Exponential tilting: the nearest weights in entropy that give these probabilities."""
        from scipy.optimize import minimize

        events = (self.happened - self.forecasts[period])[:, self.trust[period] > 0]
        penalty = 0.1 * events.shape[1] / len(weights)  # Or a few rows would get all the weight.

        def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
            tilted = weights * np.exp(events @ prices)
            total = tilted.sum()
            value = np.log(total) + penalty * prices @ prices / 2
            return value, tilted @ events / total + penalty * prices

        if not events.shape[1]:
            return weights
        prices = minimize(dual, np.zeros(events.shape[1]), jac=True, method="L-BFGS-B").x
        tilted = weights * np.exp(events @ prices)
        return tilted / tilted.sum()


@dataclass(frozen=True, eq=False)
class Forecast:
    """A fitted forecast. `whole` has all training rows, `history` those used and the periods."""

    whole: History
    history: History
    order: np.ndarray
    split: TimeSplit
    cells: EncodedHistory
    keys: list[Key]
    fixings: list[FixedValues]
    repair: Repair
    ceilings: np.ndarray
    doubtful_bounds: np.ndarray
    bootstraps: list[ResidualBootstrap]
    chances: EventForecast | None
    importance: pd.Series

    @property
    def _parts(self) -> list[ResidualBootstrap | EventForecast]:
        return [*self.bootstraps, *([self.chances] if self.chances else [])]

    def trusted(self, period: int) -> bool:
        launched = any(bootstrap.launched for bootstrap in self.bootstraps)
        return launched or any(part.trust[period].any() for part in self._parts)

    def gains(self, period: int) -> pd.Series:
        """By uncertain column, the share of the unconditional loss that its forecasts saved."""
        gains = np.zeros(self.cells.uncertain.sum())
        for part in self._parts:
            used = np.maximum(part.gain, 0) * (part.trust[period] > 0)
            sums = np.bincount(part.columns, used, len(gains))
            gains += sums / np.maximum(np.bincount(part.columns, minlength=len(gains)), 1)
        return pd.Series(gains, self.cells.names[: len(gains)])

    def table(self, period: int) -> Table:
        """The weighted scenarios for one of the periods, in the order of the rows behind them."""
        cells, split, here = self.cells, self.split, self.split.learned + period
        given = self.history.frame.iloc[[here]]
        fixed, trusted = (
            any(fixing.key.column is None for fixing in self.fixings),
            self.trusted(period),
        )
        rows, weights = np.arange(split.learned), split.weights / split.weights.sum()
        if trusted or fixed:
            rows, weights, values = self._bootstrapped(period)
        else:
            values = cells.values[rows]
        sources = cells.values[rows]
        stated = ~cells.uncertain & given[cells.names].notna().to_numpy()[0]
        values[:, stated] = cells.values[here, stated]
        free = np.tile(cells.amounts, (len(rows), 1))
        for fixing in self.fixings:
            key = (
                fixing.key.values[here]
                if fixing.key.column is None
                else values[:, fixing.key.column]
            )
            inside = np.ix_(np.broadcast_to(key == fixing.level, len(rows)), fixing.columns)
            values[inside], free[inside] = fixing.values, False
        identities = self.repair.identities
        if not (trusted or fixed or identities.violated(values).any()):
            return replace(with_given(self.whole, given), identities=identities)
        if self.history.missing == "keep":
            values[np.isnan(sources) & cells.uncertain] = np.nan
        if trusted:
            identities = self._confirmed(identities, values, weights)
        for column, domain in self.repair.domains.items():
            values[free[:, column], column] = domain.nearest(values[free[:, column], column])
        repair = Repair(identities, self.repair.domains, cells.values[: split.learned])
        values = repair.rows(values, free, sources=sources)
        valid = ~identities.violated(values)
        if valid.sum() < min(_FEWEST_ROWS, len(rows) / 2):
            notice(
                "With these given values, the scenarios cannot keep an identity between columns "
                "that holds in every row of the history. Check the values.",
                IdentityNotice,
            )
            valid[:], identities = True, Identities([])
        kept = np.flatnonzero(valid)[np.argsort(self.order[rows[valid]])]
        self._report_certain(values[kept])
        self._report_stops(here, values[kept], weights[kept])
        table = self._decoded(rows[kept], weights[kept], values[kept], given)
        return replace(table, identities=identities)

    def _report_certain(self, rows: np.ndarray) -> None:
        """Tell of the uncertain columns that varied in the history, and have one value here."""
        cells = self.cells
        certain = cells.uncertain & (cells.counts > 1) & (rows == rows[0]).all(axis=0)
        if names := [cells.names[column] for column in np.flatnonzero(certain)]:
            notice(
                f"Every scenario has the same value in {listing(names, _MOST_NAMED)}, as the "
                "history shows hardly any other in such periods. If another can come, allow for it."
            )

    def _report_stops(self, here: int, rows: np.ndarray, weights: np.ndarray) -> None:
        """Tell of the columns whose scenarios follow a closing run of zeros, which may not last."""
        cells, latest = self.cells, self.split.latest[here]
        columns = np.flatnonzero(cells.amounts & ~(np.abs(cells.values[latest]) > 0))
        if not (self.split.timed and len(columns)):
            return
        free, means = _without_fixed(cells, self.fixings), weights @ np.nan_to_num(rows)
        levels = np.array([level_before_stop(free[: latest + 1, column]) for column in columns])
        stopped = columns[means[columns] / weights.sum() < _MUCH_LOWER * levels]
        if names := [cells.names[column] for column in stopped]:
            notice(
                f"The history ends in an unusual run of zeros in {listing(names, _MOST_NAMED)}. It "
                "is taken as a lasting fall, so the scenarios are far below the earlier level. If "
                "it was a stock-out or a closure, empty those cells and say "
                f"{option('missing', 'fill')}."
            )

    def _confirmed(
        self, identities: Identities, rows: np.ndarray, weights: np.ndarray
    ) -> Identities:
        """Drop the doubtful bounds that most of these rows violate: they were a coincidence."""
        pairs, passed = identities.pairs[AT_MOST], self.doubtful_bounds.copy()
        passed[passed] = weights @ violations(AT_MOST, pairs[passed], rows) > 0.5
        for a, b in pairs[passed][:1].tolist():
            notice(
                f"{identities.names[a]!r} was below {identities.names[b]!r} in every row of the "
                "history, and is forecast above it. The scenarios follow the forecast. If that "
                "cannot be, check the given values."
            )
        return replace(identities, pairs=identities.pairs | {AT_MOST: pairs[~passed]})

    def _bootstrapped(self, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells, split = self.cells, self.split
        rows = np.arange(split.learned)[split.checked]
        before = split.recency(0.7 if self.trusted(period) else np.inf)
        if self.bootstraps:  # Rows that a known closure emptied have no errors to lend.
            emptied = np.zeros((len(rows), len(cells.names)), dtype=bool)
            for fixing in (fixing for fixing in self.fixings if fixing.key.column is None):
                emptied[np.ix_(fixing.key.values[rows] == fixing.level, fixing.columns)] = True
            useful = (
                emptied[:, np.hstack([bootstrap.columns for bootstrap in self.bootstraps])].mean(
                    axis=1
                )
                < 0.5
            )
            before = before * useful if useful.sum() >= _FEWEST_ROWS else before
        before[:-_MOST_ROWS] = 0
        before /= before.sum()
        weights = before * possible_rows(cells, self.keys, rows, split.learned + period)
        weights = weights / weights.sum() if weights.any() else before
        if self.chances is not None:
            weights = self.chances.tilted(weights, period)
        values = cells.values[rows]
        for bootstrap in self.bootstraps:
            amounts = bootstrap.amounts(period, weights, before)
            ceilings = self.ceilings[bootstrap.columns]
            under = bootstrap.transform.back(bootstrap.centres[period]) <= ceilings
            values[:, bootstrap.columns] = np.minimum(amounts, np.where(under, ceilings, np.inf))
        kept = weights > _LEAST_WEIGHT * before
        return rows[kept], weights[kept], values[kept]

    def _decoded(
        self, rows: np.ndarray, weights: np.ndarray, values: np.ndarray, given: pd.DataFrame
    ) -> Table:
        cells, sources = self.cells, self.history.take(rows)
        same = (values == cells.values[rows]) | np.isnan(values) & np.isnan(cells.values[rows])
        changed = {
            cells.names[column]: cells.decoded(
                column, values[:, column], sources.frame[cells.names[column]]
            )
            for column in np.flatnonzero(cells.uncertain & ~same.all(axis=0)).tolist()
        }
        return with_given(sources, given, changed, weights)


def with_given(
    rows: History,
    given: pd.DataFrame,
    changed: dict | None = None,
    weights: np.ndarray | None = None,
) -> Table:
    """The rows, with the known cells of the one row `given` in place of their own."""
    first = np.zeros(len(rows), dtype=int)
    columns = {name: cells.array for name, cells in rows.frame.items()} | (changed or {})
    for name in [*rows.known, *([] if rows.time is None else [rows.time])]:
        if pd.notna(given[name].iloc[0]) or rows.missing == "keep":
            columns[name] = given[name].array[first]
    frame = pd.DataFrame(columns)
    holes = bool(frame.isna().any(axis=None))
    if holes and rows.missing != "keep":
        frame, holes = filled(frame), False
    weights = rows.weights if weights is None else weights
    return Table(frame, weights / weights.sum(), rows.kinds, holes)


def fit_forecast(
    history: History,
    learned: int,
    latest: np.ndarray,
    ahead: int,
    seed: int,
    holidays: Holidays | None = None,
) -> Forecast:
    """Forecast the rows from `learned` on. Each may see the outcomes up to its row in `latest`.

    Learned rows are forecast too, each from `ahead` rows before it, and their errors are kept.
    """
    rng = np.random.default_rng(seed)
    whole, timed = history.take(slice(learned)), history.dates is not None
    most = int(np.clip(_MOST_CELLS / len(history.uncertain), _ENOUGH_ROWS, _MOST_TRAINING_ROWS))
    # Rows without dates are learned in a random order, as the table may be sorted by anything.
    order = (np.arange(learned) if timed else rng.permutation(learned))[-most:]
    history = history.take(np.append(order, np.arange(learned, len(history))))
    latest = np.append(
        np.arange(len(order)) - (ahead if timed else 1), latest - learned + len(order)
    )
    learned = len(order)
    cells = encode_cells(history, learned)
    inputs, cycles = _inputs(history, cells, learned, np.maximum(latest, -1), holidays)
    split, keys = inputs.split, keys_of(cells, history.time, cycles)
    with one_blas_thread():
        fixings = find_fixed_values(cells, keys, learned)
        free = _without_fixed(cells, fixings)
        enough = (~np.isnan(free[split.checked])).sum(axis=0) >= FEWEST_SEEN
        starts = launches(free, cells.values[:, ~cells.uncertain], split, history.dates)
        starts *= cells.amounts & enough
        free[np.arange(len(free))[:, None] < starts] = np.nan
        if launched := [cells.names[column] for column in np.flatnonzero(starts)]:
            notice(
                f"Took the long opening run of zeros in {listing(launched, 4)} as over. Any sales "
                "before its end are left out."
            )
        bootstraps, effects = [], []
        for columns, indices in _groups(cells, np.flatnonzero(cells.amounts & enough)):
            bootstrap, found = fit_bootstrap(free[:, columns], columns, indices, inputs, rng)
            bootstraps.append(replace(bootstrap, launched=bool(starts[columns].any())))
            effects.append(found)
        chances, found = _fit_events(
            free, cells, cells.uncertain & cells.discrete & enough, inputs, rng
        )
        repair, ceilings = _repair(history, cells, fixings, learned)
        doubtful = _doubtful_bounds(repair.identities, cells, bootstraps, split)
    if history.missing != "keep":
        filled(whole.frame[whole.uncertain])  # Refuses a column with nothing in it.
    importance = _importance([*effects, found], fixings, cells, learned)
    return Forecast(
        whole,
        history,
        order,
        split,
        cells,
        keys,
        fixings,
        repair,
        ceilings,
        doubtful,
        bootstraps,
        chances,
        importance,
    )


def _repair(
    history: History, cells: EncodedHistory, fixings: list[FixedValues], learned: int
) -> tuple[Repair, np.ndarray]:
    """The repair for the identities of the training rows, and each column's ceiling."""
    seen, domains, ceilings = cells.values[:learned], {}, np.full(len(cells.names), np.inf)
    for column in np.flatnonzero(cells.amounts).tolist():
        domains[column] = domain_of(seen[:, column], history.kinds.get(cells.names[column]))
        ceilings[column] = ceiling_of(seen[:, column], domains[column])
    varying = np.flatnonzero(cells.numeric & (cells.counts > 1))
    implications = [
        Implication(fixing.key.name, cells.label(key, fixing.level), fixing.columns, fixing.values)
        for fixing in fixings
        if (key := fixing.key.column) is not None
    ]
    identities = find_identities(seen, cells.names, varying, domains)
    return Repair(replace(identities, implications=implications), domains, seen), ceilings


def _doubtful_bounds(
    identities: Identities,
    cells: EncodedHistory,
    bootstraps: list[ResidualBootstrap],
    split: TimeSplit,
) -> np.ndarray:
    """Marks the bounds between columns that may be chance.

    Such a bound was never reached, and past forecasts would have kept it with other rows' errors.
    """
    rows = np.tile(cells.values[split.checked], (SHUFFLES, 1))
    for bootstrap in bootstraps:
        rows[:, bootstrap.columns] = bootstrap.shuffled
    seen, pairs = cells.values[: split.learned], identities.pairs[AT_MOST]
    doubtful = np.array([(seen[:, a] != seen[:, b]).all() for a, b in pairs], dtype=bool)
    doubtful[doubtful] = violations(AT_MOST, pairs[doubtful], rows).sum(axis=0) <= _STRAY_VIOLATIONS
    return doubtful


def _inputs(
    history: History,
    cells: EncodedHistory,
    learned: int,
    latest: np.ndarray,
    holidays: Holidays | None,
) -> tuple[ForecastInputs, dict[str, np.ndarray]]:
    weights = history.weights[:learned] / history.weights[:learned].mean()
    dates, time, known = history.dates, history.time, Covariates(cells, learned)
    if dates is None:
        none = Features.of(np.empty((len(history), 0)), None)
        split = TimeSplit(learned, latest, weights, False, None)
        return ForecastInputs(split, known, None, none, none, none, known.many_labels()), {}
    step, times = dates.take(slice(learned)).step, dates.times
    long_waves = (times[:, None] - times[:learned].mean()) / times[:learned].std()
    if times[learned - 1] - times[0] >= _NEARLY_A_YEAR:
        long_waves = np.hstack([long_waves, dates.yearly_waves(step)])
    short_waves, places = (Features.of(of(step), time) for of in (dates.short_waves, dates.places))
    cycles, labels = dates.cycles(step), known.many_labels()
    if holidays is not None:
        days_off = Features.of(holidays.features(times, step), SOURCE)
        short_waves, places = short_waves + days_off, places + days_off
        if step <= DAY:
            cycles[SOURCE] = days_off.values[:, 0]
            labels.append((SOURCE, holidays.labels(times)))
    split = TimeSplit(learned, latest, weights, True, dates.season(step))
    calendar = short_waves, Features.of(long_waves, time), places
    return ForecastInputs(split, known, time, *calendar, labels), cycles


def _without_fixed(cells: EncodedHistory, fixings: list[FixedValues]) -> np.ndarray:
    """Blank the amounts that a key fixed, since a closed day says nothing about an open one."""
    free = cells.values.copy()
    for fixing in fixings:
        columns = fixing.columns[cells.amounts[fixing.columns]]
        free[np.ix_(fixing.key.values == fixing.level, columns)] = np.nan
    return free


def _groups(cells: EncodedHistory, columns: np.ndarray) -> list[tuple[np.ndarray, list[Any]]]:
    """Each family's columns with their indices, and then all other columns."""
    places = {cells.names[column]: column for column in columns.tolist()}
    groups = [
        (np.array([places.pop(name) for name in members.values()]), list(members))
        for members in families(list(places)).values()
    ]
    return [*groups, (np.array(list(places.values())), [None] * len(places))] if places else groups


def _fit_events(
    values: np.ndarray, cells: EncodedHistory, chosen: np.ndarray, inputs: ForecastInputs, rng: Any
) -> tuple[EventForecast | None, Effects]:
    """The chance of each uncertain flag and label, forecast like an amount."""
    split, events, owners = inputs.split, [], []
    for column in np.flatnonzero(chosen & (cells.counts > 1)):
        seen = values[: split.learned, column]
        levels, counts = np.unique(seen[~np.isnan(seen)], return_counts=True)
        common = np.argsort(-counts, kind="stable")[int(len(levels) == 2) : _MOST_LABELS]
        for level in levels[common[counts[common] >= max(3, split.learned / 200)]]:
            events.append(np.where(np.isnan(values[:, column]), np.nan, values[:, column] == level))
            owners.append(column)
    if not events:
        return None, {}
    happened = np.column_stack(events[:_MOST_EVENTS])
    transform = PowerTransform.of(happened[: split.learned], 1)
    centre = point_forecast(happened, [None] * happened.shape[1], transform, inputs, rng)
    chances, seen = np.clip(transform.back(centre.values), 0, 1), happened[split.checked]
    losses = (seen - chances[split.checked]) ** 2, (seen - transform.centre) ** 2
    trust, gain = trust_and_gain(*losses, split)
    later = trust * chances[split.learned :] + (1 - trust) * transform.centre
    trusts = np.broadcast_to(trust, later.shape)
    found = EventForecast(np.array(owners[:_MOST_EVENTS]), np.nan_to_num(seen), later, trusts, gain)
    return found, significant(centre.effects, transform.to(happened) - centre.values, trust, split)


def _importance(
    effects: list[Effects], fixings: list[FixedValues], cells: EncodedHistory, learned: int
) -> pd.Series:
    """By known column or family, its share of all that the known columns explain."""
    totals: dict[Hashable, float] = defaultdict(float)
    for found in effects:
        for source, sizes in found.items():
            totals[source] += float(sizes.sum())
    for fixing in (fixing for fixing in fixings if fixing.key.column is None):
        seen = cells.values[:learned, fixing.columns]
        apart = (fixing.values - np.nanmean(seen, axis=0)) ** 2 / np.nanvar(seen, axis=0)
        totals[fixing.key.name] += float(
            apart.sum() * np.mean(fixing.key.values[:learned] == fixing.level)
        )
    shares = pd.Series({k: v for k, v in totals.items() if k is not None and v > 0}, dtype=float)
    return (shares / shares.sum()).sort_values(ascending=False, kind="stable")
