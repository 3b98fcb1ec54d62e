"""The models of a tree's paths as one linear model, with one copy of each node's variables.

The paths are compiled with the variables of all stages but the last as their first stage. Many
trees of one shape are joined at once, as the members of one `ScenarioBatch`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..data.nodes import Nodes
from ..lp.highs import LinearProgram
from ..model.standard_form import Names, Pattern, ScenarioBatch


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths at these `places` of each tree share a pattern. `members` is trees by places."""

    batch: ScenarioBatch
    places: np.ndarray
    members: np.ndarray

    def parts(self) -> list[np.ndarray]:
        """Those of `Pattern.split`, each as trees by places by entries."""
        vectors = np.tile(self.batch.base, (*self.members.shape, 1))
        vectors[..., self.batch.varying] = self.batch.table[self.members]
        return self.batch.pattern.split(vectors)


@dataclass(frozen=True, eq=False)
class Joined:
    """Costs are times the number of paths, or they would sink below the solver's tolerance.

    Attributes:
        vectors: Trees by the entries that `pattern` lays out.
        columns: For each path, where the variables of its stages are.
        constraints: For each, its index in the list of `Paths`, its path, and its index there.
        variables: Likewise.
    """

    pattern: Pattern
    vectors: np.ndarray
    columns: np.ndarray
    constraints: np.ndarray
    variables: np.ndarray

    def program(self, groups: Sequence[Paths], tree: int) -> LinearProgram:
        pattern, origin = self.pattern, self.constraints
        cost, low, high, row_low, row_high, entries, offset = pattern.split(self.vectors[tree])
        shape = (len(row_low), len(cost))
        return LinearProgram(
            cost,
            low,
            high,
            row_low,
            row_high,
            sparse.csr_array((entries, pattern.columns, pattern.row_starts), shape),
            float(offset[0]),
            pattern.integer,
            lambda row: repr(groups[origin[row, 0]].batch.names.constraints[origin[row, 2]]),
        )

    def batch(self, groups: Sequence[Paths]) -> ScenarioBatch:
        varying = np.flatnonzero((self.vectors != self.vectors[0]).any(axis=0))
        names = Names(
            [groups[g].batch.names.variables[own] for g, _, own in self.variables.tolist()],
            [groups[g].batch.names.constraints[own] for g, _, own in self.constraints.tolist()],
        )
        table, trees = np.ascontiguousarray(self.vectors[:, varying]), np.arange(len(self.vectors))
        return ScenarioBatch(self.pattern, trees, self.vectors[0].copy(), varying, table, names)


def join(
    groups: Sequence[Paths],
    nodes: Nodes,
    widths: Sequence[int],
    probabilities: np.ndarray,
    settled: int = 0,
) -> Joined:
    """`widths` counts each stage's variables.

    The first `settled` stages are past mending, so constraints on them alone are left out.
    """
    columns, width = _node_columns(nodes, widths)
    trees, staged = len(groups[0].members), columns.shape[1]
    cost, integer = [np.zeros((trees, width))], [np.zeros(width, dtype=bool)]
    low, high = [np.full((trees, width), -np.inf)], [np.full((trees, width), np.inf)]
    variables, offset = [np.zeros((width, 3), dtype=np.int32)], np.zeros((trees, 1))
    row_low, row_high, entries, indices, lengths, constraints = [], [], [], [], [], []
    for index, group in enumerate(groups):
        pattern, parts, at = group.batch.pattern, group.parts(), columns[group.places]
        weights = len(probabilities) * probabilities[group.places, None]
        origins = _origins(index, group.places, len(pattern.integer))
        np.add.at(cost[0].T, at.T, (weights * parts[0][..., :staged]).T)
        np.maximum.at(low[0].T, at.T, parts[1][..., :staged].T)
        np.minimum.at(high[0].T, at.T, parts[2][..., :staged].T)
        integer[0][at] |= pattern.integer[:staged]
        variables[0][at] = origins[:, :staged]
        cost.append((weights * parts[0][..., staged:]).reshape(trees, -1))
        low.append(parts[1][..., staged:].reshape(trees, -1))
        high.append(parts[2][..., staged:].reshape(trees, -1))
        integer.append(np.tile(pattern.integer[staged:], len(at)))
        variables.append(origins[:, staged:].reshape(-1, 3))
        offset += (weights * parts[6]).sum(axis=1)
        own = width + np.arange(len(integer[-1])).reshape(len(at), len(pattern.integer) - staged)
        width += own.size
        stages, length = _row_stages(pattern, widths), np.diff(pattern.row_starts)
        kept = ~_repeated(pattern, parts, stages, nodes.take(group.places)) & (stages >= settled)
        filled = np.repeat(kept, length, axis=1)
        row_low.append(parts[3][:, kept])
        row_high.append(parts[4][:, kept])
        entries.append(parts[5][:, filled])
        indices.append(np.hstack([at, own])[:, pattern.columns][filled])
        lengths.append(np.broadcast_to(length, kept.shape)[kept])
        constraints.append(_origins(index, group.places, len(length))[kept])
    starts = np.cumsum(np.concatenate([[0], *lengths])).astype(np.int32)
    pattern = Pattern(
        widths[0], np.concatenate(integer), starts, np.concatenate(indices).astype(np.int32)
    )
    vectors = np.hstack([*cost, *low, *high, *row_low, *row_high, *entries, offset])
    return Joined(pattern, vectors, columns, np.vstack(constraints), np.vstack(variables))


def _node_columns(nodes: Nodes, widths: Sequence[int]) -> tuple[np.ndarray, int]:
    blocks, start = [], 0
    for level, width in zip(nodes.of_row, widths, strict=True):
        blocks.append(start + width * level[:, None] + np.arange(width))
        start += width * (int(level.max()) + 1)
    return np.hstack(blocks), start


def _row_stages(pattern: Pattern, widths: Sequence[int]) -> np.ndarray:
    """For each constraint, the latest stage of its variables."""
    length = np.diff(pattern.row_starts)
    stages = np.zeros(len(length), dtype=np.int64)
    of_entry = np.searchsorted(np.cumsum(widths), pattern.columns, side="right")
    np.maximum.at(stages, np.repeat(np.arange(len(length)), length), of_entry)
    return stages


def _repeated(
    pattern: Pattern, parts: Sequence[np.ndarray], stages: np.ndarray, nodes: Nodes
) -> np.ndarray:
    """Paths by constraints: those that, in every tree, repeat their node's first path's."""
    nodes = nodes.with_leaves()
    leaders = np.array([nodes.firsts(s)[level] for s, level in enumerate(nodes.of_row)])[stages].T
    paths, rows = np.indices(leaders.shape)
    differs = leaders == paths
    for sides in parts[3:5]:
        differs |= (sides != sides[:, leaders, rows]).any(axis=0)
    of_entry = np.repeat(leaders, np.diff(pattern.row_starts), axis=1)
    changed = (parts[5] != parts[5][:, of_entry, np.arange(of_entry.shape[1])]).any(axis=0)
    counts = np.pad(np.cumsum(changed, axis=1), ((0, 0), (1, 0)))[:, pattern.row_starts]
    return ~differs & (np.diff(counts, axis=1) == 0)


def _origins(group: int, paths: np.ndarray, count: int) -> np.ndarray:
    each = np.broadcast_arrays(np.int32(group), paths[:, None], np.arange(count)[None])
    return np.stack(each, axis=-1, dtype=np.int32)
