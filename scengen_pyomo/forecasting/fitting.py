"""Learn from the first rows of a history, and forecast the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import families
from ..data.identities import AT_MOST, Identities, Implication, find_identities, violations
from ..data.repair import Repair
from ..support.errors import listing, notice
from ..support.runtime import one_blas_thread
from .encoding import EncodedHistory, ceiling_of, domain_of, encode_cells
from .features import Covariates, Features, PowerTransform
from .fixed_values import FixedValues, find_fixed_values, keys_of
from .forecast import EventForecast, Forecast, ResidualBootstrap
from .history import History, filled
from .past import Past
from .point_forecast import Effects, ForecastInputs, point_forecast
from .scale import (
    forecast_scales,
    pinball_losses,
    trust_and_gain,
    trust_far_out,
    without_first_errors,
)
from .zeros import launches, zero_chances

_MOST_ROWS, _MOST_CELLS, _ENOUGH_ROWS = 20_000, 500_000, 1_500
_FEWEST_SEEN, _MOST_LABELS, _MOST_EVENTS = 12, 12, 120
_DEALS = 3
_STRAY_VIOLATIONS = 2
_YEAR = 350 * 86_400


def learn(history: History, learned: int, latest: np.ndarray, ahead: int, seed: int) -> Forecast:
    """Forecast the rows from `learned` on. Each may see the outcomes up to its row in `latest`.

    Learned rows are forecast too, each from `ahead` rows before it, and their errors are kept.
    """
    rng = np.random.default_rng(seed)
    whole, timed = history.take(slice(learned)), history.dates is not None
    most = int(np.clip(_MOST_CELLS / len(history.uncertain), _ENOUGH_ROWS, _MOST_ROWS))
    # Rows without dates are learned in a random order, as the table may be sorted by anything.
    order = (np.arange(learned) if timed else rng.permutation(learned))[-most:]
    history = history.take(np.append(order, np.arange(learned, len(history))))
    latest = np.append(
        np.arange(len(order)) - (ahead if timed else 1), latest - learned + len(order)
    )
    learned = len(order)
    cells = encode_cells(history, learned)
    setting, cycles = _setting(history, cells, learned, np.maximum(latest, -1))
    past, keys = setting.past, keys_of(cells, history.time, cycles)
    with one_blas_thread():
        pins = find_fixed_values(cells, keys, learned)
        free = _without_pinned(cells, pins)
        enough = (~np.isnan(free[past.checked])).sum(axis=0) >= _FEWEST_SEEN
        starts = launches(free, cells.values[:, ~cells.uncertain], past) * (cells.amounts & enough)
        free[np.arange(len(free))[:, None] < starts] = np.nan
        if launched := [cells.names[column] for column in np.flatnonzero(starts)]:
            notice(f"Took the long opening run of zeros in {listing(launched, 4)} as over.")
        moves, effects = [], []
        for columns, indices in _groups(cells, np.flatnonzero(cells.amounts & enough)):
            move, found = _move(free[:, columns], columns, indices, setting, rng)
            moves.append(replace(move, launched=bool(starts[columns].any())))
            effects.append(found)
        chances, found = _chances(
            free, cells, cells.uncertain & cells.discrete & enough, setting, rng
        )
        repair, ceilings = _repair(history, cells, pins, learned)
        doubtful = _doubtful_bounds(repair.identities, cells, moves, past)
    if history.missing != "keep":
        filled(whole.frame[whole.uncertain])  # Refuses a column with nothing in it.
    importance = _importance([*effects, found], pins, cells, learned)
    return Forecast(
        whole,
        history,
        order,
        past,
        cells,
        keys,
        pins,
        repair,
        ceilings,
        doubtful,
        moves,
        chances,
        importance,
    )


def _repair(
    history: History, cells: EncodedHistory, pins: list[FixedValues], learned: int
) -> tuple[Repair, np.ndarray]:
    """The repair for the identities of the training rows, and each column's ceiling."""
    seen, domains, ceilings = cells.values[:learned], {}, np.full(len(cells.names), np.inf)
    for column in np.flatnonzero(cells.amounts).tolist():
        domains[column] = domain_of(seen[:, column], history.kinds.get(cells.names[column]))
        ceilings[column] = ceiling_of(seen[:, column], domains[column])
    varying = np.flatnonzero(cells.numeric & (cells.counts > 1))
    implications = [
        Implication(pin.key.name, cells.label(key, pin.level), pin.columns, pin.values)
        for pin in pins
        if (key := pin.key.column) is not None
    ]
    identities = find_identities(seen, cells.names, varying, domains)
    return Repair(replace(identities, implications=implications), domains, seen), ceilings


def _doubtful_bounds(
    identities: Identities, cells: EncodedHistory, moves: list[ResidualBootstrap], past: Past
) -> np.ndarray:
    """Marks the bounds between columns that may be chance.

    Such a bound was never reached, and past forecasts would have kept it with other rows' errors.
    """
    rows = np.tile(cells.values[past.checked], (_DEALS, 1))
    for move in moves:
        rows[:, move.columns] = move.redealt
    seen, pairs = cells.values[: past.learned], identities.pairs[AT_MOST]
    doubtful = np.array([(seen[:, a] != seen[:, b]).all() for a, b in pairs], dtype=bool)
    doubtful[doubtful] = violations(AT_MOST, pairs[doubtful], rows).sum(axis=0) <= _STRAY_VIOLATIONS
    return doubtful


def _setting(
    history: History, cells: EncodedHistory, learned: int, latest: np.ndarray
) -> tuple[ForecastInputs, dict[str, np.ndarray]]:
    weights = history.weights[:learned] / history.weights[:learned].mean()
    dates, time, known = history.dates, history.time, Covariates(cells, learned)
    if dates is None:
        none = Features.of(np.empty((len(history), 0)), None)
        return ForecastInputs(
            Past(learned, latest, weights, False, None), known, None, none, none, none
        ), {}
    step, times = dates.take(slice(learned)).step, dates.times
    long_waves = (times[:, None] - times[:learned].mean()) / times[:learned].std()
    if times[learned - 1] - times[0] >= _YEAR:
        long_waves = np.hstack([long_waves, dates.yearly_waves(step)])
    calendar = dates.short_waves(step), long_waves, dates.places(step)
    past = Past(learned, latest, weights, True, dates.season(step))
    setting = ForecastInputs(past, known, time, *(Features.of(part, time) for part in calendar))
    return setting, dates.cycles(step)


def _without_pinned(cells: EncodedHistory, pins: list[FixedValues]) -> np.ndarray:
    """A closed day says nothing about an open one."""
    free = cells.values.copy()
    for pin in pins:
        columns = pin.columns[cells.amounts[pin.columns]]
        free[np.ix_(pin.key.values == pin.level, columns)] = np.nan
    return free


def _groups(cells: EncodedHistory, columns: np.ndarray) -> list[tuple[np.ndarray, list[Any]]]:
    """Each family's columns with their indices, and then all other columns."""
    places = {cells.names[column]: column for column in columns.tolist()}
    groups = [
        (np.array([places.pop(name) for name in members.values()]), list(members))
        for members in families(list(places)).values()
    ]
    return groups + [(np.array(list(places.values())), [None] * len(places))] * bool(places)


def _move(
    amounts: np.ndarray, columns: np.ndarray, indices: list[Any], setting: ForecastInputs, rng: Any
) -> tuple[ResidualBootstrap, Effects]:
    past = setting.past
    scale = PowerTransform.of(amounts[: past.learned], 0.5)
    centre = point_forecast(amounts, indices, scale, setting, rng)
    errors = scale.to(amounts) - centre.values
    errors[: past.checked.start] = np.nan
    errors = without_first_errors(errors, past)
    widths = forecast_scales(errors, centre, setting)
    trust, gain = trust_and_gain(*pinball_losses(amounts, centre.values, widths, scale, past), past)
    trusts = np.maximum(trust, trust_far_out(scale.to(amounts), centre.values, past))
    trusts = np.maximum(trusts, centre.jumped[past.learned :])
    shocks, seen = (_borrowing(part[past.checked]) for part in (errors / widths, amounts))
    later = centre.values[past.learned :], widths[past.learned :]
    zeros = zero_chances(amounts, centre.values, past)
    others = np.stack([np.roll(shocks, len(shocks) // (k + 2), axis=0) for k in range(_DEALS)])
    redealt = np.concatenate(
        scale.back(centre.values[past.checked] + widths[past.checked] * others)
    )
    move = ResidualBootstrap(columns, scale, *later, trusts, zeros, shocks, seen, redealt, gain)
    return move, _telling(centre.effects, errors, trusts[0], past)


def _borrowing(cells: np.ndarray) -> np.ndarray:
    """A missing cell takes the one before it. Those at the start take the later ones in turn."""
    filled = pd.DataFrame(cells).ffill().to_numpy(copy=True)
    for column in np.flatnonzero(np.isnan(filled[0])):
        lacking, own = np.isnan(filled[:, column]), cells[:, column]
        filled[lacking, column] = np.resize(own[~np.isnan(own)], lacking.sum())
    return filled


def _chances(
    values: np.ndarray, cells: EncodedHistory, chosen: np.ndarray, setting: ForecastInputs, rng: Any
) -> tuple[EventForecast | None, Effects]:
    """The chance of each uncertain flag and label, forecast like an amount."""
    past, events, owners = setting.past, [], []
    for column in np.flatnonzero(chosen & (cells.counts > 1)):
        seen = values[: past.learned, column]
        levels, counts = np.unique(seen[~np.isnan(seen)], return_counts=True)
        common = np.argsort(-counts, kind="stable")[int(len(levels) == 2) : _MOST_LABELS]
        for level in levels[common[counts[common] >= max(3, past.learned / 200)]]:
            events.append(np.where(np.isnan(values[:, column]), np.nan, values[:, column] == level))
            owners.append(column)
    if not events:
        return None, {}
    happened = np.column_stack(events[:_MOST_EVENTS])
    scale = PowerTransform.of(happened[: past.learned], 1)
    centre = point_forecast(happened, [None] * happened.shape[1], scale, setting, rng)
    chances, seen = np.clip(scale.back(centre.values), 0, 1), happened[past.checked]
    losses = (seen - chances[past.checked]) ** 2, (seen - scale.centre) ** 2
    trust, gain = trust_and_gain(*losses, past)
    later = trust * chances[past.learned :] + (1 - trust) * scale.centre
    trusts = np.broadcast_to(trust, later.shape)
    found = EventForecast(np.array(owners[:_MOST_EVENTS]), np.nan_to_num(seen), later, trusts, gain)
    return found, _telling(centre.effects, scale.to(happened) - centre.values, trust, past)


def _telling(effects: Effects, errors: np.ndarray, trust: np.ndarray, past: Past) -> Effects:
    """Without the effects that are no larger than fitting noise would give."""
    noise = np.nanvar(errors[past.checked], axis=0) * max(12 / past.learned, 0.005)
    return {source: trust * np.where(size > noise, size, 0) for source, size in effects.items()}


def _importance(
    effects: list[Effects], pins: list[FixedValues], cells: EncodedHistory, learned: int
) -> pd.Series:
    """By known column or family, its share of all that the known columns explain."""
    totals: dict[Hashable, float] = defaultdict(float)
    for found in effects:
        for source, sizes in found.items():
            totals[source] += float(sizes.sum())
    for pin in (pin for pin in pins if pin.key.column is None):
        seen = cells.values[:learned, pin.columns]
        apart = (pin.values - np.nanmean(seen, axis=0)) ** 2 / np.nanvar(seen, axis=0)
        totals[pin.key.name] += float(apart.sum() * np.mean(pin.key.values[:learned] == pin.level))
    shares = pd.Series({k: v for k, v in totals.items() if k is not None and v > 0}, dtype=float)
    return (shares / shares.sum()).sort_values(ascending=False, kind="stable")
