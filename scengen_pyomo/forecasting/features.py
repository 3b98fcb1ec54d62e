"""Regression features from the covariates. Each keeps the name of the column that it came from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import families
from ..support.tolerances import CANCELLATION, TINY_DIVISOR
from .encoding import EncodedHistory

_MOST_LABELS = 30
_MOST_CLASSES = 7
_MOST_HINGED = 12  # Covariates that get hinge features.
_MOST_FEATURES = 100
_AXES = 4
_FEWEST_MEMBERS = 3


@dataclass(frozen=True, eq=False)
class Features:
    """Feature values, with the features on the last axis, and the column behind each."""

    values: np.ndarray
    sources: list[Hashable]

    @classmethod
    def of(cls, values: np.ndarray, source: Hashable) -> Features:
        return cls(values.astype(float), [source] * values.shape[-1])

    def without(self, source: Hashable) -> Features:
        kept = [place for place, name in enumerate(self.sources) if name != source]
        return Features(self.values[..., kept], [self.sources[place] for place in kept])

    def __add__(self, other: Features) -> Features:
        values = np.concatenate([self.values, other.values], axis=-1)
        return Features(values, self.sources + other.sources)


def joined(parts: Sequence[Features], shape: tuple[int, ...]) -> Features:
    values = np.concatenate([np.empty((*shape, 0)), *(part.values for part in parts)], axis=-1)
    return Features(values, [source for part in parts for source in part.sources])


@dataclass(frozen=True, eq=False)
class PowerTransform:
    """Standardised x ** power, or log(x + shift) for power 0, on columns never below zero."""

    power: float
    powered: Any  # By column.
    shift: np.ndarray
    centre: Any = 0.0
    spread: Any = 1.0

    @classmethod
    def of(cls, seen: np.ndarray, power: float) -> PowerTransform:
        powered = ~(seen < 0).any(axis=0) & (power != 1)
        shift = (0.1 * np.abs(mean_of(seen)) + TINY_DIVISOR) * (power == 0)
        values = cls(power, powered, shift).to(seen)
        centre = mean_of(values)
        spread = np.sqrt(mean_of((values - centre) ** 2))
        return cls(
            power, powered, shift, centre, np.where(spread > CANCELLATION * abs(centre), spread, 1)
        )

    def to(self, values: np.ndarray) -> np.ndarray:
        if self.powered.any():
            above = np.where(self.powered, np.maximum(values, 0) + self.shift, 1)
            values = np.where(
                self.powered, above**self.power if self.power else np.log(above), values
            )
        return (values - self.centre) / self.spread

    def back(self, values: np.ndarray) -> np.ndarray:
        values = values * self.spread + self.centre
        if not self.powered.any():
            return values
        if self.power:
            return np.where(self.powered, np.maximum(values, 0) ** (1 / self.power), values)
        highest = np.where(self.powered, self.centre + 8 * self.spread, 0)
        return np.where(self.powered, np.exp(np.minimum(values, highest)) - self.shift, values)


def mean_of(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of the cells that are there, and 0 where none is."""
    return np.nansum(values, axis=axis) / np.maximum((~np.isnan(values)).sum(axis=axis), 1)


def principal_scores(values: np.ndarray, learned: int, count: int) -> np.ndarray:
    """The rows' first principal components, each with a variance of at most 1."""
    if values.shape[1] <= count:
        return values
    seen = values[:learned]
    strengths, axes = np.linalg.eigh(seen.T @ seen / learned)
    return values @ axes[:, -count:] / np.sqrt(np.maximum(strengths[-count:], 1))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The mean and standard deviation of a known family's members: rows by targets, or by one."""

    family: Hashable
    mean: np.ndarray
    spread: np.ndarray


class Covariates:
    """Makes features of the columns that are known in advance."""

    def __init__(self, cells: EncodedHistory, learned: int) -> None:
        self._cells, self._learned = cells, learned
        varying = ~cells.uncertain & (cells.counts > 1)
        places = {cells.names[place]: place for place in np.flatnonzero(varying).tolist()}
        numbers = [name for name, place in places.items() if place not in cells.levels]
        self._families = {
            family: {index: places[name] for index, name in members.items()}
            for family, members in families(numbers).items()
        }
        grouped = {place for members in self._families.values() for place in members.values()}
        self._single = [place for place in places.values() if place not in grouped]

    def shared(self, power: float, guide: np.ndarray, *, hinges: bool = True) -> Features:
        """The features for all targets. Of very many, those most correlated with `guide` stay."""
        cells, parts = self._cells, []
        hinges = hinges and (~cells.discrete[self._single]).sum() <= _MOST_HINGED
        for place in self._single:
            values, columns = cells.values[:, place], []
            seen = values[: self._learned]
            if place not in cells.levels:
                columns.append(self._standard([place], 1 if cells.discrete[place] else power))
            if place in cells.levels or (hinges and 2 < cells.counts[place] <= _MOST_CLASSES):
                levels, counts = np.unique(seen[~np.isnan(seen)], return_counts=True)
                common = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
                columns.append(values[:, None] == levels[common[counts[common] > 1]])
            elif hinges and not cells.discrete[place]:
                columns.append(self._hinges(columns[0]))
            if np.isnan(seen).any():
                columns.append(np.isnan(values)[:, None])
            parts.append(Features.of(np.hstack(columns), cells.names[place]))
        for family, members in self._families.items():
            values = self._standard(list(members.values()), power)
            parts.append(Features.of(principal_scores(values, self._learned, _AXES), family))
        return self._screened(joined(parts, (len(cells.values),)), guide)

    def paired(self, indices: Sequence[Any], power: float) -> Features:
        """Each indexed target's own features: covariates with its index, and their neighbours."""
        parts = []
        for family, members in self._families.items():
            matches = _matches(indices, members)
            if matches is None:
                continue
            values = self._standard([members.get(index, -1) for index in matches], power)
            values[:, [index not in members for index in matches]] = 0
            columns = [values[:, :, None], self._hinges(values[:, :, None])]
            if len(indices) > 3 and all(isinstance(index, int) for index in indices):
                distances = np.abs(np.subtract.outer(indices, indices))
                for reach in (1, 3):
                    near = np.exp(-distances / reach)
                    columns.append((values @ (near / near.sum(axis=0)) - values)[:, :, None])
            parts.append(Features.of(np.concatenate(columns, axis=2), family))
        return joined(parts, (len(self._cells.values), len(indices)))

    def ensembles(self, indices: Sequence[Any]) -> list[Ensemble]:
        """The families that may be several forecasts of the targets with these indices.

        `member[k]` speaks of all targets, and `member[7,k]` or `member[k,7]` of `load[7]`.
        """
        found = []
        for family, members in self._families.items():
            if _matches(indices, members) is not None:
                continue
            values = [self._cells.values[:, places] for places in _by_target(indices, members)]
            if min(part.shape[1] for part in values) >= _FEWEST_MEMBERS:
                tables = [pd.DataFrame(part) for part in values]
                mean = np.column_stack([table.mean(axis=1) for table in tables])
                spread = np.column_stack([table.std(axis=1) for table in tables])
                found.append(Ensemble(family, mean, spread))
        return found

    def many_labels(self) -> list[tuple[Hashable, np.ndarray]]:
        """The columns with more labels than get a feature each."""
        cells = self._cells
        many = [p for p in self._single if p in cells.levels and cells.counts[p] > _MOST_LABELS]
        return [(cells.names[place], cells.values[:, place]) for place in many]

    def _standard(self, places: list[int], power: float) -> np.ndarray:
        values = self._cells.values[:, places]
        values = PowerTransform.of(values[: self._learned], power).to(values)
        # A family's missing member is taken to be as high as the others of its row.
        return np.where(np.isnan(values), mean_of(values, axis=1)[:, None], values)

    def _hinges(self, values: np.ndarray) -> np.ndarray:
        low, high = np.quantile(values[: self._learned], [0.3, 0.7], axis=0)
        return np.concatenate([np.minimum(values - low, 0), np.maximum(values - high, 0)], axis=-1)

    def _screened(self, features: Features, guide: np.ndarray) -> Features:
        if len(features.sources) <= _MOST_FEATURES:
            return features
        seen = features.values[: self._learned]
        links = PowerTransform.of(seen, 1).to(seen).T @ np.nan_to_num(guide[: self._learned])
        kept = np.sort(np.argsort(-np.abs(links).max(axis=1), kind="stable")[:_MOST_FEATURES])
        return Features(features.values[:, kept], [features.sources[place] for place in kept])


def _by_target(indices: Sequence[Any], members: dict[Any, int]) -> list[list[int]]:
    """For each target, the members whose index starts or ends with its own. Or else all, once."""
    for own in (slice(-1), slice(1, None)):
        groups = defaultdict(list)
        for index, place in members.items():
            keys = index[own] if isinstance(index, tuple) else ()
            groups[keys[0] if len(keys) == 1 else keys].append(place)
        if set(indices) == set(groups):
            return [groups[index] for index in indices]
    return [list(members.values())]


def _matches(indices: Sequence[Any], members: dict[Any, int]) -> list[Any] | None:
    """Match each index, or one of its keys, to an indexed covariate, as a store to its weather."""
    options = [list(indices)]
    if all(isinstance(index, tuple) for index in indices):
        options += [list(keys) for keys in zip(*indices, strict=False)]
    best = max(options, key=lambda keys: sum(key in members for key in keys))
    return best if 2 * sum(key in members for key in best) >= len(indices) else None
