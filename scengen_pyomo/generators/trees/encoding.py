"""A stage's columns as standardised numbers, and the way back to valid values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...data.columns import encode
from ...data.features import row_features
from ...data.marginals import Domain
from ...data.table import Table
from ...support.tolerances import LARGEST_EXACT_INTEGER, SAME_VALUE

# So few values, each seen again and again, are states rather than amounts.
_FEW_LEVELS = 8
_REPEATS = 4


@dataclass(frozen=True, eq=False)
class Amount:
    """A column whose values may be averaged and moved. `levels` are those that occur."""

    name: Hashable
    mean: float
    spread: float
    levels: np.ndarray
    integer: bool

    @property
    def domain(self) -> Domain:
        step, levels = (1, self.levels) if self.integer else (0, None)
        return Domain(self.levels[0], self.levels[-1], step, levels, self.mean, self.spread)

    def valid(self, scores: np.ndarray) -> np.ndarray:
        """Values within the data's range. A count takes the nearest value that occurs."""
        values = np.clip(self.mean + self.spread * scores, self.levels[0], self.levels[-1])
        above = np.searchsorted(self.levels, values).clip(1)
        low, high = self.levels[above - 1], self.levels[above]
        nearest = np.where(values - low <= high - values, low, high)
        close = np.abs(nearest - values) < SAME_VALUE * self.spread
        return np.where(self.integer | close, nearest, values)

    def scores(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.spread


@dataclass(frozen=True, eq=False)
class EncodedStage:
    """One stage. Its `amounts` come first in `scores`, and then the features of its `states`.

    States (flags, labels, columns with few values or missing cells) are always one real row's.
    """

    amounts: list[Amount]
    states: list[Hashable]
    scores: np.ndarray
    owners: list[Hashable]  # The column behind each feature.

    @property
    def moving(self) -> int:
        return len(self.amounts)

    @property
    def limits(self) -> np.ndarray:
        """The least and the greatest score of each amount."""
        return np.array([a.scores(a.levels[[0, -1]]) for a in self.amounts]).reshape(-1, 2).T

    def take(self, rows: np.ndarray) -> EncodedStage:
        return replace(self, scores=self.scores[rows])


def encode_stage(table: Table, names: Sequence[Hashable], *, moving: bool = True) -> EncodedStage:
    """Without `moving`, every column is a state."""
    complete = [name for name in names if not table.frame[name].hasnans]
    columns = (
        {c.name: c for c in encode(replace(table, frame=table.frame[complete]))} if complete else {}
    )
    amounts, scores, features = [], [], {}
    for name in names:
        cells, column = table.frame[name], columns.get(name)
        if column is not None:
            kind, levels = column.marginal.kind, column.marginal.scores
            few = len(levels) <= min(_FEW_LEVELS, len(table) / _REPEATS)
            few &= table.kinds.get(name) != "continuous"
            plain = cells.dtype.kind in "iuf" and len(levels) > 1 and not few
            exact = kind == "continuous" or np.abs(levels).max() < LARGEST_EXACT_INTEGER / 2
            if moving and plain and exact and kind in ("continuous", "integer"):
                values = cells.to_numpy(dtype=float)
                mean = float(table.weights @ values)
                spread = float(np.sqrt(table.weights @ (values - mean) ** 2))
                integer = kind == "integer" or cells.dtype.kind != "f"
                amounts.append(Amount(name, mean, spread, np.unique(values), integer))
                scores.append(amounts[-1].scores(values)[:, None])
                continue
            labels = kind == "label"
            cells = pd.Series(column.codes.astype(object) if labels else levels[column.codes])
        features[name] = row_features(Table(cells.to_frame(), table.weights), np.arange(len(table)))
    owners = [amount.name for amount in amounts]
    owners += [name for name, block in features.items() for _ in block.T]
    blocks = [np.zeros((len(table), 0)), *scores, *features.values()]
    return EncodedStage(amounts, list(features), np.hstack(blocks), owners)
