"""A table of paths as a tree: rows that agree on all that has been seen so far share a node."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..support.errors import AnticipationNotice, ModelError, notice, suggestion
from .families import expanded, families
from .table import distinct_rows

# By stage, the columns that become known there.
Steps = Sequence[Sequence[Hashable]]

# A few paths may well end early, as in an absorbing state.
_TOLERATED_FORESIGHT = 1 / 3


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of a scenario tree: `of_row[stage, row]`, numbered as they first occur."""

    of_row: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, steps: Steps) -> Nodes:
        levels = [np.zeros(len(frame), dtype=np.int64)]
        for columns in steps:
            seen = distinct_rows(frame[list(columns)])[1]
            levels.append(pd.factorize(levels[-1] * len(frame) + seen)[0])
        return cls(np.array(levels))

    def take(self, rows: np.ndarray) -> Nodes:
        return Nodes(np.array([pd.factorize(level[rows])[0] for level in self.of_row]))

    def depth_first(self) -> np.ndarray:
        """An order of the rows that keeps each node's together."""
        return np.lexsort(self.of_row[::-1])

    def firsts(self, stage: int) -> np.ndarray:
        """Each node's first row."""
        return np.unique(self.of_row[stage], return_index=True)[1]

    def members(self, stage: int) -> list[np.ndarray]:
        level = self.of_row[stage]
        return np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])

    def probabilities(self, stage: int, probabilities: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row[stage], probabilities)

    def means(self, stage: int, probabilities: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each node's conditional means of `values`, which is rows by columns."""
        reached = self.probabilities(stage, probabilities)
        sums = np.zeros((len(reached), values.shape[1]))
        np.add.at(sums, self.of_row[stage], probabilities[:, None] * values)
        return sums / reached[:, None]

    def parents(self, stage: int) -> np.ndarray:
        return self.of_row[stage - 1][self.firsts(stage)]

    def names(self) -> list[list[str]]:
        """By stage and node, as mpi-sppy spells them: ROOT, ROOT_0, ROOT_0_1."""
        names = [["ROOT"]]
        for stage in range(1, len(self.of_row)):
            parents = self.parents(stage)
            places = pd.Series(parents).groupby(parents).cumcount()
            names.append([f"{names[-1][p]}_{k}" for p, k in zip(parents, places, strict=True)])
        return names

    def with_leaves(self) -> Nodes:
        """With one more stage, in which every row is a node."""
        return Nodes(np.vstack([self.of_row, np.arange(self.of_row.shape[1])]))

    def branching(self) -> list[int]:
        """By stage, the most children of any node."""
        return [int(np.bincount(self.parents(s)).max()) for s in range(1, len(self.of_row))]


def steps_of(sees: Steps, columns: Sequence[Hashable]) -> list[list[Hashable]]:
    """The columns of each later stage, checked by name, and last those that none of them sees."""
    steps, known = [expanded(names, columns) for names in sees], set(columns)
    stage_of: dict[Hashable, int] = {}
    for stage, names in enumerate(steps):
        for name in names:
            if name not in known:
                raise ModelError(
                    f"later_stages[{stage}] sees the column {name!r}, which the data lacks. "
                    + suggestion(name, [*columns, *families(columns)])
                )
            if name in stage_of:
                raise ModelError(
                    f"The column {name!r} is seen twice: in later_stages[{stage_of[name]}] and in "
                    f"later_stages[{stage}]. Name it once, where it first becomes known."
                )
            stage_of[name] = stage
    return [*steps, [name for name in columns if name not in stage_of]]


def report_foresight(frame: pd.DataFrame, probabilities: np.ndarray, steps: Steps) -> None:
    """Warn if a stage's nodes have only one future, which breaks non-anticipativity."""
    nodes = Nodes.of(frame, steps)
    for stage in range(1, len(steps)):
        futures = np.bincount(nodes.of_row[stage][nodes.firsts(len(steps))])
        share = nodes.probabilities(stage, probabilities)[futures == 1].sum()
        if share > _TOLERATED_FORESIGHT and Nodes.of(frame, steps[stage:]).of_row[-1].any():
            notice(
                "These scenarios break non-anticipativity by giving foresight: from stage "
                f"{stage + 1} on, {share:.0%} of them share their node with no other future, so "
                "its decisions know what is to come and the objective is too good. If the rows are "
                "raw paths, make a tree of them with generate(data, branching, problem=problem) "
                f"(-n {','.join('3' * len(steps))}). simulate gives the policy's true value.",
                AnticipationNotice,
            )
            return
