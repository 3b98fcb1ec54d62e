"""Exact rules among numbers that hold in every row of the history, and keeping new rows to them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.errors import notice
from .encoding import Domain, EncodedHistory

_SCREENED_ROWS, _FEWEST_BREAKS, _SPARE_ROWS = 48, 8, 8
_MOST_COLUMNS, _ROUNDS, _STRAY_BREAKS = 400, 20, 2
_BREAKS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "at most": np.greater,
    "zero with": lambda a, b: (a != 0) & (b == 0) & ~np.isnan(a),
    "never with": lambda a, b: np.abs(a * b) > 0,
}


@dataclass(frozen=True, eq=False)
class Equation:
    """One column as a sum of multiples of others, or as a product of their powers."""

    column: int
    parts: np.ndarray
    factors: np.ndarray
    constant: float
    product: bool
    slack: float = 0.0

    def value(self, rows: np.ndarray) -> np.ndarray:
        if not self.product:
            return rows[:, self.parts] @ self.factors + self.constant
        with np.errstate(all="ignore"):
            return np.exp(self.constant) * np.prod(rows[:, self.parts] ** self.factors, axis=1)

    def miss(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.column] - self.value(rows)


@dataclass(frozen=True, eq=False)
class Rules:
    """`domains` has the amounts, which are the only columns that may be changed."""

    domains: dict[int, Domain]
    equations: list[Equation]
    pairs: dict[str, np.ndarray]
    spreads: np.ndarray
    least: np.ndarray  # Each column's value that is nearest to zero, other than zero.
    loose: np.ndarray  # Marks the "at most" pairs that the forecasts alone account for.

    def borne_out(self, rows: np.ndarray, weights: np.ndarray, names: Sequence[Hashable]) -> Rules:
        """Without the loose bounds that most of these rows pass, which were a coincidence."""
        pairs, passed = self.pairs["at most"], self.loose.copy()
        passed[self.loose] = weights @ _broken("at most", pairs[self.loose], rows) > 0.5
        for a, b in pairs[passed][:1].tolist():
            notice(
                f"{names[a]!r} was below {names[b]!r} in every row of the history, and is forecast "
                "above it. The scenarios follow the forecast. If that cannot be, check the given "
                "values."
            )
        kept = self.pairs | {"at most": pairs[~passed]}
        return replace(self, pairs=kept, loose=self.loose[~passed])

    def mended(self, rows: np.ndarray, free: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The rows with their `free` cells moved into the rules. `sources` are the real rows."""
        rows = rows.copy()
        low, high = np.full((2, rows.shape[1]), [[-np.inf], [np.inf]])
        for column, domain in self.domains.items():
            low[column], high[column] = domain.low, domain.high
        sums = [equation for equation in self.equations if not equation.product]
        for _ in range(_ROUNDS if sums else 0):
            for equation in sums:  # The nearest point on each plane, in turn.
                columns, normal = (
                    [equation.column, *equation.parts],
                    np.append(1, -equation.factors),
                )
                moves = free[:, columns] * self.spreads[columns] * normal
                steps = np.nan_to_num(equation.miss(rows)) / (moves @ normal + 1e-300)
                rows[:, columns] -= moves * np.where(moves.any(axis=1), steps, 0)[:, None]
            rows = np.where(free, np.clip(rows, low, high), rows)
        for column, domain in self.domains.items():
            rows[:, column] = np.where(
                free[:, column], domain.nearest(rows[:, column]), rows[:, column]
            )
        for _ in range(3):
            self._mend_pairs(rows, free, sources)
            for equation in self.equations:
                column, value = equation.column, equation.value(rows)
                value = self.domains[column].nearest(value)
                rows[:, column] = np.where(
                    free[:, column] & np.isfinite(value), value, rows[:, column]
                )
            if self.kept_by(rows).all():
                break
        return rows

    def kept_by(self, rows: np.ndarray) -> np.ndarray:
        broken = np.zeros(len(rows), dtype=bool)
        for equation in self.equations:
            broken |= np.abs(equation.miss(rows)) > equation.slack
        for name, pairs in self.pairs.items():
            broken |= _broken(name, pairs, rows).any(axis=1)
        return ~broken

    def _mend_pairs(self, rows: np.ndarray, free: np.ndarray, sources: np.ndarray) -> None:
        for name, pairs in self.pairs.items():
            for a, b in pairs[_broken(name, pairs, rows).any(axis=0)].tolist():
                broken = _BREAKS[name](rows[:, a], rows[:, b])
                values: tuple[Any, Any]
                # Which of the two gives way follows the real row, where there is a choice.
                if name == "at most":
                    second, values = ~free[:, a], (rows[:, b].copy(), rows[:, a].copy())
                elif name == "zero with":
                    second, values = ~free[:, a] | (sources[:, b] != 0), (0, self.least[b])
                else:
                    second, values = ~free[:, a] | (sources[:, a] != 0), (0, 0)
                second &= free[:, b]
                for column, chosen, value, side in zip(
                    (a, b), (~second & free[:, a], second), values, (-1, 1), strict=True
                ):
                    if column in self.domains:
                        step = self.domains[column].step if name == "at most" else 0
                        value = np.asarray(value, dtype=float)
                        value = side * np.ceil(side * value / step) * step if step else value
                        value = self.domains[column].nearest(np.asarray(value))
                        rows[:, column] = np.where(broken & chosen, value, rows[:, column])


def find_rules(
    cells: EncodedHistory, domains: dict[int, Domain], learned: int, redealt: np.ndarray
) -> Rules:
    """`redealt` are rows that follow the forecasts of past rows, and know of no rule."""
    seen = cells.values[:learned]
    columns = np.flatnonzero(cells.numeric & (cells.counts > 1))
    spreads = np.zeros(seen.shape[1])
    spreads[columns] = np.nanstd(seen[:, columns], axis=0)
    sums = _equations(seen, columns, domains, product=False)
    others = [
        c for c in columns if c not in {e.column for e in sums} and not (seen[:, c] < 0).any()
    ]
    products = _equations(seen, np.array(others, dtype=int), domains, product=True)
    sizes = np.where(np.abs(seen) > 0, np.abs(seen), np.inf)
    least = seen[sizes.argmin(axis=0), np.arange(seen.shape[1])]
    pairs = {name: _pairs(name, seen, columns[:_MOST_COLUMNS], cells.amounts) for name in _BREAKS}
    loose = np.array([(seen[:, a] != seen[:, b]).all() for a, b in pairs["at most"]], dtype=bool)
    loose[loose] = _broken("at most", pairs["at most"][loose], redealt).sum(axis=0) <= _STRAY_BREAKS
    return Rules(domains, products + sums, pairs, spreads, least, loose)


def _equations(
    seen: np.ndarray, columns: np.ndarray, domains: dict[int, Domain], *, product: bool
) -> list[Equation]:
    """From the directions in which the rows do not vary. Parts may have been rounded."""
    usable = seen[:, columns] > 0 if product else ~np.isnan(seen[:, columns])
    kept = usable.mean(axis=0) > 0.7
    columns, values = columns[kept], seen[usable[:, kept].all(axis=1)][:, columns[kept]]
    if len(columns) < 2 or len(values) < len(columns) + _SPARE_ROWS:
        return []
    values = np.log(values) if product else values
    varying = values.std(axis=0) > 1e-12 * np.abs(values).max(axis=0)
    columns, values = columns[varying], values[:, varying]
    centre, spread = values.mean(axis=0), values.std(axis=0)
    standard = (values - centre) / spread
    strengths, axes = np.linalg.eigh(standard.T @ standard / len(values))
    planes, leads = axes[:, strengths < 1e-6].T, {}
    # A total follows from its parts, and a fraction from whole numbers, rather than the reverse.
    rank = [(c in domains) * (1 + 3 * (c in domains and not domains[c].step)) for c in columns]
    for place, plane in enumerate(planes):
        sizes = np.abs(plane) * (np.abs(plane) > 1e-2 * np.abs(plane).max()) * rank
        if sizes.any():
            leads[place] = lead = int(sizes.argmax())
            plane /= plane[lead]
            others = np.arange(len(planes)) != place
            planes[others] -= np.outer(planes[others, lead], plane)
    found = []
    for place, lead in leads.items():
        parts = np.flatnonzero((np.abs(planes[place]) > 1e-3) & (np.arange(len(columns)) != lead))
        factors = np.linalg.lstsq(standard[:, parts], standard[:, lead])[0]
        factors = _tidy(factors * spread[lead] / spread[parts])
        constant = float(np.median(values[:, lead] - values[:, parts] @ factors))
        equation = Equation(int(columns[lead]), columns[parts], factors, constant, product)
        cells = seen[:, equation.column]
        miss = np.nanmax(np.abs(equation.miss(seen)))
        if miss < 1e-2 * np.nanstd(cells):
            slack = 1.5 * miss + 1e-9 * np.nanmax(np.abs(cells))
            found.append(
                Equation(equation.column, equation.parts, factors, constant, product, slack)
            )
    return found


def _tidy(factors: np.ndarray) -> np.ndarray:
    whole = np.rint(factors)
    return np.where(np.abs(factors - whole) < 2e-4 * np.abs(whole), whole, factors)


def _pairs(name: str, seen: np.ndarray, columns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Pairs that never break the rule, though rows paired by chance often would."""
    few = seen[:: max(1, len(seen) // _SCREENED_ROWS)][:, columns]
    possible = ~_BREAKS[name](few[:, :, None], few[:, None, :]).any(axis=0)
    possible &= amounts[columns, None] | amounts[columns]
    np.fill_diagonal(possible, False)
    found = [np.empty((0, 2), dtype=int)]
    shifted = np.roll(seen, len(seen) // 3 + 1, axis=0)
    for first, seconds in zip(columns, possible, strict=True):
        others, own = columns[seconds], seen[:, [first]]
        others = others[_BREAKS[name](own, shifted[:, others]).sum(axis=0) >= _FEWEST_BREAKS]
        others = others[~_BREAKS[name](own, seen[:, others]).any(axis=0)]
        found.append(np.column_stack([np.full(len(others), first), others]))
    return np.vstack(found)


def _broken(name: str, pairs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows by pairs, a few rows at a time, as the pairs may be many."""
    parts = np.array_split(rows, 1 + len(rows) * len(pairs) // 2_000_000)
    return np.vstack([_BREAKS[name](part[:, pairs[:, 0]], part[:, pairs[:, 1]]) for part in parts])
