"""Data identities: relations between columns that hold in every row, and how they are found.

There are linear equations, products, relations between two columns, and values that a label
fixes. `repair` makes new rows satisfy them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..support.threads import cached_property
from ..support.tolerances import APPROXIMATE_IDENTITY, SAME_VALUE, WORST_ROW_FACTOR
from .equations import Equation, LinearSystem, as_numbers, find_equations
from .marginals import Domain

AT_MOST = "{!r} is at most {!r}"
ZERO_WITH = "{!r} is 0 whenever {!r} is"
EXCLUSIVE = "{!r} and {!r} are never both non-zero"
# For each relation, where two columns violate it. A missing cell violates none.
VIOLATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    AT_MOST: np.greater,
    ZERO_WITH: lambda a, b: (np.abs(a) > 0) & (b == 0),
    EXCLUSIVE: lambda a, b: (np.abs(a) > 0) & (np.abs(b) > 0),
}
_MOST_PAIRED_COLUMNS = 400
_SCREENED_ROWS = 48
_SAMPLED_ROWS = 1_000
_FEWEST_CHANCE_VIOLATIONS = 8
_LEAST_POSITIVE_SHARE = 0.7  # Of a column's cells, for its logarithm to be of use.
_CELLS_AT_A_TIME = 2_000_000


class Product(NamedTuple):
    """Column `result` is `scale` times the product of `parts` to their `powers`, within `slack`."""

    result: int
    parts: np.ndarray
    powers: np.ndarray
    scale: float
    slack: float

    def value(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.scale * np.prod(rows[:, self.parts] ** self.powers, axis=1)

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        return np.abs(rows[:, self.result] - self.value(rows))


class Implication(NamedTuple):
    """Wherever column `key` holds `level`, the `columns` hold `values`."""

    key: Hashable
    level: Any
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Identities:
    """A table's identities. They act on matrices whose columns are `names`, with NaN for no value.

    Attributes:
        pairs: For each relation of `VIOLATIONS`, the positions of the two columns, a pair a line.
    """

    names: list[Hashable]
    equations: list[Equation] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    pairs: dict[str, np.ndarray] = field(default_factory=dict)
    implications: list[Implication] = field(default_factory=list)

    @cached_property
    def system(self) -> LinearSystem:
        return LinearSystem.of(self.equations, self.names)

    @cached_property
    def tied(self) -> list[int]:
        """The columns that take part in any identity."""
        used = [np.flatnonzero(self.system.factors.any(axis=0))]
        used += [np.append(product.parts, product.result) for product in self.products]
        used += [pairs.ravel() for pairs in self.pairs.values()]
        used += [implication.columns for implication in self.implications]
        return np.unique(np.concatenate(used)).tolist()

    def matrix(self, frame: pd.DataFrame, ignored: Collection[Hashable] = ()) -> np.ndarray:
        """The frame's tied columns as numbers. All other columns are NaN."""
        columns = [j for j in self.tied if self.names[j] in frame and self.names[j] not in ignored]
        rows = np.full((len(frame), len(self.names)), np.nan)
        places = [frame.columns.get_loc(self.names[column]) for column in columns]
        rows[:, columns] = as_numbers(frame.take(places, axis=1))
        return rows

    def implied(self, frame: pd.DataFrame) -> np.ndarray:
        """The values that the frame's labels fix, with NaN in every other cell."""
        fixed = np.full((len(frame), len(self.names)), np.nan)
        for key, level, columns, values in self.implications:
            if key in frame:
                fixed[np.ix_(frame[key].isin([level]), columns)] = values
        return fixed

    def violated(self, rows: np.ndarray) -> np.ndarray:
        """Which rows violate an equation, a product or a relation between two columns."""
        found = np.asarray(self.system.violated(rows, clearly=True).any(axis=1))
        for product in self.products:
            found |= product.residuals(rows) > product.slack
        for relation, pairs in self.pairs.items():
            found |= violations(relation, pairs, rows).any(axis=1)
        return found


def find_identities(
    rows: np.ndarray, names: list[Hashable], columns: np.ndarray, domains: Mapping[int, Domain]
) -> Identities:
    """The identities among `columns` that involve a column which may change: one with a domain."""
    frame = pd.DataFrame(rows[:, columns], columns=pd.Index(names, tupleize_cols=False)[columns])
    changing = {names[column] for column in domains}
    equations = [e for e in find_equations(frame, APPROXIMATE_IDENTITY) if changing & {*e.names}]
    paired = columns[:_MOST_PAIRED_COLUMNS]
    changes = np.isin(paired, list(domains))
    pairs = {
        relation: paired[find_pairs(relation, rows[:, paired], changes[:, None] | changes)]
        for relation in VIOLATIONS
    }
    return Identities(names, equations, _products(frame, rows, names, domains), pairs)


def _products(
    frame: pd.DataFrame, rows: np.ndarray, names: Sequence[Hashable], domains: Mapping[int, Domain]
) -> list[Product]:
    """Products and ratios, as linear equations between logarithms."""
    positive = frame.loc[:, ((frame > 0).mean() > _LEAST_POSITIVE_SHARE) & ~(frame < 0).any()]
    logs = np.log(positive.where(positive > 0))
    # Where columns vary little, a sum is nearly linear in their logarithms too.
    equations = [
        equation
        for equation in find_equations(logs, APPROXIMATE_IDENTITY)
        if not find_equations(frame[list(equation.names)], APPROXIMATE_IDENTITY)
    ]
    deviations, steps = np.zeros((2, len(names)))
    for column, domain in domains.items() if equations else ():
        if names[column] in logs:
            deviations[column], steps[column] = logs[names[column]].std(), domain.step > 0
    results, solved = LinearSystem.of(equations, names).solved(deviations, steps)
    products = []
    for result, factors, constant in zip(results, solved.factors, solved.constants, strict=True):
        parts = np.setdiff1d(np.flatnonzero(factors), result)
        product = Product(int(result), parts, -factors[parts], float(np.exp(constant)), 0.0)
        worst, cells = np.nanmax(product.residuals(rows)), rows[:, result]
        if worst < WORST_ROW_FACTOR * APPROXIMATE_IDENTITY * np.nanstd(cells):
            products.append(product._replace(slack=1.5 * worst + SAME_VALUE * np.nanmax(cells)))
    return products


def find_pairs(relation: str, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The pairs of columns that never violate the relation, though by chance they often would.

    `candidates` marks the pairs to look at, columns by columns.
    """
    violates = VIOLATIONS[relation]
    few, sample = (rows[:: max(1, len(rows) // n)] for n in (_SCREENED_ROWS, _SAMPLED_ROWS))
    candidates = candidates & ~violates(few[:, :, None], few[:, None, :]).any(axis=0)
    np.fill_diagonal(candidates, False)
    found = [np.empty((0, 2), dtype=int)]
    for first in np.flatnonzero(candidates.any(axis=1)):
        others = np.flatnonzero(candidates[first])
        shifted = np.roll(sample[:, [first]], -(len(sample) // 3 + 1), axis=0)
        by_chance = violates(shifted, sample[:, others]).sum(axis=0) * len(rows) / len(sample)
        others = others[by_chance >= _FEWEST_CHANCE_VIOLATIONS]
        for checked in (sample, rows):
            others = others[~violates(checked[:, [first]], checked[:, others]).any(axis=0)]
        found.append(np.column_stack([np.full(len(others), first), others]))
    return np.vstack(found)


def violations(relation: str, pairs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows by pairs. A few rows are taken at a time, since the pairs may be many."""
    parts = np.array_split(rows, 1 + len(rows) * len(pairs) // _CELLS_AT_A_TIME)
    violates = VIOLATIONS[relation]
    return np.vstack([violates(part[:, pairs[:, 0]], part[:, pairs[:, 1]]) for part in parts])
