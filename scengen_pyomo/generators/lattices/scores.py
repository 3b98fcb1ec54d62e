"""Cells as standardised numbers, and the few of those that sum up a path's history."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...data.nodes import Steps
from ...support.errors import DataError
from .marginals import FEW_LEVELS, alike_series, ordered_levels

# The weight of the newest score in a series' moving average. Policy files rely on this number.
_NEWEST = 0.3
_KNOTS = np.linspace(-3, 3, 13)
_MOST_LABELS = 12


@dataclass(frozen=True, eq=False)
class Score:
    """One column's cells as numbers: normal scores for amounts, and indicators for labels.

    Attributes:
        place: Where the column's series starts in a `Memory`.
        levels: Ascending numbers between which the scores are interpolated, or else labels.
        scores: A row for each level, and a last one for a cell that is missing or a new label.
    """

    column: Hashable
    place: int
    levels: list[Any]
    scores: np.ndarray

    def of(self, cells: pd.Series) -> np.ndarray:
        """A row of scores for each cell."""
        if not self.levels or not all(isinstance(level, int | float) for level in self.levels):
            labels = pd.Index(self.levels, dtype=object)
            return self.scores[labels.get_indexer(pd.Index(cells, dtype=object))]
        try:
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise DataError(
                f"Column {self.column!r} held numbers when the policy was made, and now holds "
                "something else. Give it numbers."
            ) from None
        found = np.transpose([np.interp(values, self.levels, own) for own in self.scores[:-1].T])
        return np.where(np.isnan(values)[:, None], self.scores[-1], found)


def normal_scores(paths: pd.DataFrame, steps: Steps) -> list[list[Score]]:
    """By stage, the columns' scores among these equally likely paths."""
    found, place = {}, 0
    for names in alike_series(paths, steps):
        codes, levels = ordered_levels(paths[names])
        labelled = levels.dtype.kind not in "biuf" or 2 < len(levels) <= FEW_LEVELS
        # A label has the same indicator in all stages.
        common = np.sort(np.argsort(-np.bincount(codes.ravel()), kind="stable")[:_MOST_LABELS])
        for name, own in zip(names, codes.T, strict=True):
            if labelled:
                kept, scores = common, np.eye(len(common))
            else:
                kept, counts = np.unique(own, return_counts=True)
                scores = ndtri((np.cumsum(counts) - counts / 2) / len(own))
                knots = np.unique([0, *np.searchsorted(scores[:-1], _KNOTS), len(scores) - 1])
                knots = np.union1d(knots, [1]) if levels.hasnans and len(kept) > 1 else knots
                kept, scores = kept[knots], scores[knots, None].round(4)
            found[name] = _score(name, place, levels.iloc[kept], scores)
        place += scores.shape[1]
    return [[found[name] for name in names] for names in steps]


def telling_score(cells: pd.Series) -> Score:
    """A score that tells all of a column's values apart, and belongs to no series."""
    levels = ordered_levels(cells.to_frame())[1]
    if levels.dtype.kind not in "biuf" or levels.hasnans or len(levels) == 1:
        return _score(cells.name, -1, levels, np.eye(len(levels)))
    values = levels.to_numpy(dtype=float)
    return _score(cells.name, -1, levels, ((values - values.mean()) / values.std())[:, None])


def _score(name: Hashable, place: int, levels: pd.Series, scores: np.ndarray) -> Score:
    missing = levels.isna().to_numpy()
    otherwise = scores[missing] if missing.any() else np.zeros((1, scores.shape[1]))
    return Score(name, place, levels[~missing].tolist(), np.vstack([scores[~missing], otherwise]))


def scored(scores: Sequence[Score], frame: pd.DataFrame) -> np.ndarray:
    """The rows' scores, side by side."""
    return np.hstack([np.zeros((len(frame), 0)), *(one.of(frame[one.column]) for one in scores)])


def places_of(scores: Sequence[Score]) -> list[int]:
    """Where each column of `scored` belongs in a `Memory`."""
    return [one.place + offset for one in scores for offset in range(one.scores.shape[1])]


class Memory:
    """For each path and series: the latest score, a moving average, and the last score but one."""

    def __init__(self, paths: int, scores: Sequence[Sequence[Score]]) -> None:
        places = places_of([one for own in scores for one in own if one.place >= 0])
        self.met = np.zeros(max(places, default=-1) + 1, dtype=bool)
        self._parts = np.zeros((paths, 3, len(self.met)))

    @property
    def features(self) -> np.ndarray:
        return self._parts.reshape(len(self._parts), -1).copy()

    def see(self, scores: Sequence[Score], values: np.ndarray) -> None:
        """Take in a stage's `scored` values. A series' first score stands for its whole past."""
        if len(self.met):
            places, (latest, average, before) = places_of(scores), self._parts.transpose(1, 0, 2)
            met = self.met[places]
            before[:, places] = np.where(met, latest[:, places], values)
            moved = _NEWEST * values + (1 - _NEWEST) * average[:, places]
            average[:, places] = np.where(met, moved, values)
            latest[:, places], self.met[places] = values, True
