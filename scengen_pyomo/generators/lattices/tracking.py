"""From a real history to the probabilities of a lattice's next nodes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .scores import Memory, Score, scored

# A history far from every anchor changes no probability by more than e to this power.
_MOST_TILT = 3.0


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a history says of the next stage, once a stage's columns have been seen.

    The history is a point: its `Memory` and the scores of the `recalled` columns, times
    `projection`. The nearest of the `anchors` gives the next nodes' probabilities, and `tilts`
    are the slopes of their logarithms from there to the point.
    """

    scores: Sequence[Score]
    recalled: Sequence[Hashable]
    projection: np.ndarray
    anchors: np.ndarray
    probabilities: np.ndarray
    tilts: np.ndarray

    @classmethod
    def fixed(cls, probabilities: np.ndarray) -> Outlook:
        """The same probabilities after every history."""
        nothing = np.zeros((0, len(probabilities)))
        return cls((), (), np.zeros((0, 0)), np.zeros((1, 0)), probabilities[None], nothing)


@dataclass(frozen=True, eq=False)
class Tracker:
    """An `Outlook` for each stage but the last.

    On a `tree` the anchors are the nodes, and a history moves to the nearest child of its last one.
    """

    outlooks: Sequence[Outlook]
    tree: bool = False

    def follow(self, paths: pd.DataFrame) -> Iterator[np.ndarray]:
        """Stage by stage, paths by next nodes. No column is read before its stage is asked for."""
        memory = Memory(len(paths), [outlook.scores for outlook in self.outlooks])
        by_column = {one.column: one for outlook in self.outlooks for one in outlook.scores}
        found = np.ones((len(paths), 1))
        for outlook in self.outlooks:
            if outlook.scores:
                memory.see(outlook.scores, scored(outlook.scores, paths))
            points = np.zeros((len(paths), 0))
            if outlook.projection.size:
                recalled = scored([by_column[name] for name in outlook.recalled], paths)
                points = np.hstack([memory.features, recalled]) @ outlook.projection
            distances = cdist(points, outlook.anchors, "sqeuclidean")
            anchor = np.where(found > 0 if self.tree else True, distances, np.inf).argmin(axis=1)
            tilt = ((points - outlook.anchors[anchor]) @ outlook.tilts).clip(
                -_MOST_TILT, _MOST_TILT
            )
            found = outlook.probabilities[anchor] * np.exp(tilt)
            yield (found := found / found.sum(axis=1, keepdims=True))
