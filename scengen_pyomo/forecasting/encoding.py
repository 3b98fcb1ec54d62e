"""The history as one matrix of numbers, and back. Only the training rows set the encoding."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import families
from ..data.marginals import Domain
from ..support.tolerances import LARGEST_EXACT_INTEGER
from .history import History

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal"}
_FEW_VALUES = 8
_ROWS_PER_VALUE = 8
# Syntetos and Boylan call a demand intermittent from 1.32 periods a sale.
_LEAST_ZEROS = 1 - 1 / 1.32


@dataclass(frozen=True, eq=False)
class EncodedHistory:
    """The uncertain columns, then the known ones. A label is its place among the `levels`.

    A missing cell, or a label that the learned rows lack, is NaN.
    """

    names: list[Hashable]
    values: np.ndarray
    levels: dict[int, Any]
    uncertain: np.ndarray
    discrete: np.ndarray  # Labels and flags, which can only take values that occur.
    counts: np.ndarray  # Of distinct values.

    @property
    def numeric(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.names)), list(self.levels))

    @property
    def amounts(self) -> np.ndarray:
        """Marks the uncertain columns that are bootstrapped. The others only reweight the rows."""
        return self.uncertain & ~self.discrete

    def label(self, column: int, code: float) -> Any:
        return self.levels[column][int(code)] if column in self.levels else code

    def decoded(self, column: int, values: np.ndarray, like: pd.Series) -> Any:
        if column in self.levels:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            return pd.Series(self.levels[column]).reindex(codes).array
        dtype = like.dtype
        if dtype.kind in "iu" and not np.isnan(values).any():
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            fits = limits.min <= values.min() and values.max() <= limits.max
            return pd.Series(values).astype(dtype if fits else np.int64).array
        return values if dtype.kind == "O" else pd.Series(values).astype(dtype).array


def holds_numbers(cells: pd.Series, kind: Any = None) -> bool:
    if kind is not None and (kind == "label" or not isinstance(kind, str)):
        return False
    if cells.dtype == object:
        return pd.api.types.infer_dtype(cells) in _NUMBER_OBJECTS
    return cells.dtype.kind in "biuf"


def encode_cells(history: History, learned: int) -> EncodedHistory:
    names = [*history.uncertain, *history.known]
    values = np.empty((len(history), len(names)))
    discrete, counts = np.zeros(len(names), dtype=bool), np.zeros(len(names), dtype=int)
    levels = {}
    for place, name in enumerate(names):
        cells, kind = history.frame[name], history.kinds.get(name)
        if holds_numbers(cells, kind):
            values[:, place] = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, labels = pd.factorize(cells)  # In the order of first sight.
            levels[place] = labels[: codes[:learned].max() + 1]
            values[:, place] = np.where((codes >= 0) & (codes < len(levels[place])), codes, np.nan)
        seen = values[:learned, place]
        counts[place] = len(pd.unique(seen[~np.isnan(seen)]))
        few = counts[place] <= (1 if kind in ("integer", "continuous") else 2)
        discrete[place] = few or place in levels or kind == "ordered"
    uncertain = np.arange(len(names)) < len(history.uncertain)
    places = {name: place for place, name in enumerate(names) if uncertain[place]}
    for members in families(name for name in places if places[name] not in levels).values():
        # An item that never sold more than one is an amount like the others, and no flag.
        at = [places[name] for name in members.values() if name not in history.kinds]
        if (counts[at] > 2).any():
            discrete[at] &= (counts[at] != 2) | ~is_intermittent(values[:learned, at])
    return EncodedHistory(names, values, levels, uncertain, discrete, counts)


def is_intermittent(seen: np.ndarray) -> np.ndarray:
    """Marks the columns that are never negative, and often zero."""
    zeros = (seen == 0).sum(axis=0) / np.maximum((~np.isnan(seen)).sum(axis=0), 1)
    return ~(seen < 0).any(axis=0) & (zeros >= _LEAST_ZEROS)


def domain_of(seen: np.ndarray, kind: Any) -> Domain:
    """The values that an amount may take in future, which may lie beyond those seen."""
    seen = seen[~np.isnan(seen)]
    values, counts = np.unique(seen, return_counts=True)
    integer = (
        kind != "continuous"
        and bool((values % 1 == 0).all())
        and abs(values).max() < LARGEST_EXACT_INTEGER
    )
    step = float(np.gcd.reduce(values.astype(np.int64)) if len(values) > 4 else 1) * integer
    tiers = kind is None and not integer and len(values) <= min(_FEW_VALUES, len(seen) / 20)
    low, high = -_top(-values[::-1], counts[::-1]), _top(values, counts)
    if not integer and values[0] >= 0 and values[-1] <= 1:
        high = min(high, 1.0)  # Shares.
    return Domain(low, high, step, values if tiers else None, seen.mean(), seen.std())


def ceiling_of(seen: np.ndarray, domain: Domain) -> float:
    """A top that the history crowds under, or inf. It holds unless the forecast is above it."""
    seen = seen[~np.isnan(seen)]
    crowded = np.quantile(seen, 0.97) >= seen.max() - 0.05 * np.ptp(seen)
    early = seen[: len(seen) // 2].max() >= seen.max() - 0.02 * np.ptp(seen)
    return seen.max() if crowded and early and not domain.step else np.inf


def _top(values: np.ndarray, counts: np.ndarray) -> float:
    """The largest value if rows pile up on it, as on a capacity; else zero or none."""
    if counts[-1] >= _ROWS_PER_VALUE / 2 and counts[-1] > 3 * counts[-4:-1].mean():
        return float(values[-1])
    return 0.0 if values[-1] <= 0 else np.inf
