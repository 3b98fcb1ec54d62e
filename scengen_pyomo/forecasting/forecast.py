"""What was learned, and the table for a period: past rows, moved to its conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.identities import AT_MOST, Identities, violations
from ..data.repair import Repair
from ..data.table import Table
from ..support.errors import IdentityNotice, notice
from .encoding import EncodedHistory
from .features import PowerTransform
from .fixed_values import FixedValues, Key, possible_rows
from .history import History, filled
from .past import Past
from .zeros import with_zeros

_MOST_ROWS, _FEWEST_ROWS = 5_000, 10
_LEAST_WEIGHT = 1e-3  # Of the mean weight.


@dataclass(frozen=True, eq=False)
class ResidualBootstrap:
    """For a group of amounts. A scenario is centre + width * shock, on the working scale."""

    columns: np.ndarray
    scale: PowerTransform
    centres: np.ndarray  # A row for each period that is forecast, and so for the next three.
    widths: np.ndarray
    trust: np.ndarray
    zeros: np.ndarray  # The chance of exactly zero.
    shocks: np.ndarray  # A row for each checked row, and so for the next.
    seen: np.ndarray
    redealt: np.ndarray  # The checked rows a few times over, each with another's shock.
    gain: np.ndarray
    launched: bool = False  # Some column began late, so the history's own rows would mislead.

    def amounts(self, period: int, weights: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The change in the rows' weights from `before` must not move the amounts again."""
        shocks, trust = self.shocks - (weights - before) @ self.shocks, self.trust[period]
        moved = self.scale.back(self.centres[period] + self.widths[period] * shocks)
        moved = np.where(trust > 0, self.seen + trust * (moved - self.seen), self.seen)
        zeros = trust * self.zeros[period] + (1 - trust) * (weights @ (self.seen == 0))
        return with_zeros(moved, zeros * (trust * self.zeros[period] > 0), weights)


@dataclass(frozen=True, eq=False)
class EventForecast:
    """For events, such as a label's being `snow`: where they happened, and their forecasts."""

    columns: np.ndarray
    happened: np.ndarray
    forecasts: np.ndarray  # A row for each period, and so for the trust.
    trust: np.ndarray
    gain: np.ndarray

    def tilted(self, weights: np.ndarray, period: int) -> np.ndarray:
        """The weights nearest in entropy under which the events have about these chances."""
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
    """`whole` has all learned rows. `history` has those used, in `order`, and then the periods."""

    whole: History
    history: History
    order: np.ndarray
    past: Past
    cells: EncodedHistory
    keys: list[Key]
    pins: list[FixedValues]
    repair: Repair
    ceilings: np.ndarray
    doubtful_bounds: np.ndarray
    moves: list[ResidualBootstrap]
    chances: EventForecast | None
    importance: pd.Series

    @property
    def _parts(self) -> list[ResidualBootstrap | EventForecast]:
        return [*self.moves, *([self.chances] if self.chances else [])]

    def trusted(self, period: int) -> bool:
        launched = any(move.launched for move in self.moves)
        return launched or any(part.trust[period].any() for part in self._parts)

    def gains(self, period: int) -> pd.Series:
        """By uncertain column, the share of the loss of all rows that its forecasts saved."""
        gains = np.zeros(self.cells.uncertain.sum())
        for part in self._parts:
            used = np.maximum(part.gain, 0) * (part.trust[period] > 0)
            sums = np.bincount(part.columns, used, len(gains))
            gains += sums / np.maximum(np.bincount(part.columns, minlength=len(gains)), 1)
        return pd.Series(gains, self.cells.names[: len(gains)])

    def table(self, period: int) -> Table:
        """The weighted rows for one of the periods, in the order of the rows that they were."""
        cells, past, here = self.cells, self.past, self.past.learned + period
        given = self.history.frame.iloc[[here]]
        pinned, trusted = any(pin.key.column is None for pin in self.pins), self.trusted(period)
        rows, weights = np.arange(past.learned), past.weights / past.weights.sum()
        if trusted or pinned:
            rows, weights, values = self._moved(period)
        else:
            values = cells.values[rows]
        sources = cells.values[rows]
        stated = ~cells.uncertain & given[cells.names].notna().to_numpy()[0]
        values[:, stated] = cells.values[here, stated]
        free = np.tile(cells.amounts, (len(rows), 1))
        for pin in self.pins:
            key = pin.key.values[here] if pin.key.column is None else values[:, pin.key.column]
            inside = np.ix_(np.broadcast_to(key == pin.level, len(rows)), pin.columns)
            values[inside], free[inside] = pin.values, False
        identities = self.repair.identities
        if not (trusted or pinned or identities.violated(values).any()):
            return replace(with_given(self.whole, given), identities=identities)
        if self.history.missing == "keep":
            values[np.isnan(sources) & cells.uncertain] = np.nan
        if trusted:
            identities = self._confirmed(identities, values, weights)
        for column, domain in self.repair.domains.items():
            values[free[:, column], column] = domain.nearest(values[free[:, column], column])
        repair = Repair(identities, self.repair.domains, cells.values[: past.learned])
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
        table = self._decoded(rows[kept], weights[kept], values[kept], given)
        return replace(table, identities=identities)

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

    def _moved(self, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells, past = self.cells, self.past
        rows = np.arange(past.learned)[past.checked]
        before = past.recency(0.7 if self.trusted(period) else np.inf)
        if self.moves:  # Rows that a known closure emptied have no errors to lend.
            emptied = np.zeros((len(rows), len(cells.names)), dtype=bool)
            for pin in (pin for pin in self.pins if pin.key.column is None):
                emptied[np.ix_(pin.key.values[rows] == pin.level, pin.columns)] = True
            useful = emptied[:, np.hstack([move.columns for move in self.moves])].mean(axis=1) < 0.5
            before = before * useful if useful.sum() >= _FEWEST_ROWS else before
        before[:-_MOST_ROWS] = 0
        before /= before.sum()
        weights = before * possible_rows(cells, self.keys, rows, past.learned + period)
        weights = weights / weights.sum() if weights.any() else before
        if self.chances is not None:
            weights = self.chances.tilted(weights, period)
        values = cells.values[rows]
        for move in self.moves:
            amounts = move.amounts(period, weights, before)
            ceilings = self.ceilings[move.columns]
            under = move.scale.back(move.centres[period]) <= ceilings
            values[:, move.columns] = np.minimum(amounts, np.where(under, ceilings, np.inf))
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
