"""The extensive form from arrays: all paths in one linear program, with no Pyomo model.

    minimise  sum over paths s of  p_s cost_s(x of each node of s, y_s)

Each node has one copy of its variables, so non-anticipativity needs no constraints. The nodes'
variables come first, stage by stage, and then each path's last stage.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..data.nodes import Nodes
from ..lp.big_m import optimise
from ..lp.highs import LinearProgram
from ..lp.pyomo_solver import solve_linear, solver_options
from ..lp.result import Result, closed, without_noise
from ..lp.scaling import Scaling
from ..model.averages import require_averages_among
from ..model.standard_form import Names, Parts, Pattern, ScenarioBatch
from ..support.clock import Clock
from ..support.runtime import require_memory
from .stochastic_program import StochasticProgram

SHARED = -1  # In place of a path, for what belongs to all of them.

# Our arrays, HiGHS's copies by row and by column, and its factors.
_BYTES_PER_ENTRY = 250


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths at these `places` of each tree are in one batch. `members` is trees by places."""

    batch: ScenarioBatch
    places: np.ndarray
    members: np.ndarray

    def parts(self) -> Parts:
        """Each as trees by places by entries."""
        vectors = np.tile(self.batch.base, (*self.members.shape, 1))
        vectors[..., self.batch.varying] = self.batch.table[self.members]
        return self.batch.pattern.split(vectors)


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """One tree, or many of one shape. Its numbers are in the units of `scaling`.

    Its costs are also times the number of paths, or they would sink below a solver's tolerance.

    Attributes:
        vectors: Trees by the entries that `pattern` lays out.
        columns: Paths by staged variables: where each is in the form.
        constraints: For each of the form's, its batch, its path, and its index in that batch.
        variables: Likewise.
        averages: Names for the last constraints, which tie the paths together.
    """

    pattern: Pattern
    vectors: np.ndarray
    columns: np.ndarray
    batches: Sequence[ScenarioBatch]
    constraints: np.ndarray
    variables: np.ndarray
    scaling: Scaling
    averages: Sequence[str] = ()

    @property
    def program(self) -> LinearProgram:
        """That of the first tree."""
        pattern, parts = self.pattern, self.pattern.split(self.vectors[0])
        shape = (len(parts.row_low), len(parts.cost))
        entries = parts.matrix, pattern.columns, pattern.row_starts
        return LinearProgram(
            *(parts.cost, parts.low, parts.high, parts.row_low, parts.row_high),
            matrix=sparse.csr_array(entries, shape, copy=True),  # scipy may sort it in place.
            offset=float(parts.offset[0]),
            integer=pattern.integer,
            row_name=lambda row: repr(self.constraint(row)[0]),
        )

    def solve(
        self,
        solver: str,
        gap: float,
        clock: Clock | None = None,
        options: Mapping[str, Any] | None = None,
        start: np.ndarray | None = None,
    ) -> Result:
        """In the units from before scaling. `start` is a decision for HiGHS to search from."""
        units = self.units()
        if "highs" in solver:
            start = None if start is None else start / units[: len(start)]
            found = optimise(self.program, {"mip_rel_gap": gap, **(options or {})}, clock, start)
        else:
            found = solve_linear(self.program, solver, solver_options(solver, gap, clock, options))
        return self.unscaled(found)

    def unscaled(self, found: Result) -> Result:
        """A result of `program`, in the units from before scaling."""
        count, unit, units = len(self.columns), self.scaling.objective, self.units()
        cost, bound = found.cost / count, closed(found.cost / count, found.bound / count)
        point = None if found.point is None else without_noise(found.point) * units
        return replace(found, cost=unit * cost, bound=unit * bound, point=point)

    def with_relaxed_recourse(self) -> ExtensiveForm:
        integer = self.pattern.integer & (self.variables[:, 1] == SHARED)
        return replace(self, pattern=self.pattern._replace(integer=integer))

    def points_by_batch(self, point: np.ndarray) -> list[np.ndarray]:
        """For each batch of one tree, its members by all their variables."""
        staged, start, points = self.columns.shape[1], self.columns.max(initial=-1) + 1, []
        for batch in self.batches:
            count, width = len(batch.rows), len(batch.pattern.integer) - staged
            last = point[start : start + count * width].reshape(count, width)
            points.append(np.hstack([point[self.columns[batch.rows]], last]))
            start += last.size
        return points

    def columns_of(self, name: str) -> np.ndarray:
        """By path, where its copy of a last-stage variable is."""
        places = np.array([batch.names.variables.index(name) for batch in self.batches])
        batch, path, own = self.variables.T
        columns = np.flatnonzero((own == places[batch]) & (path != SHARED))
        return columns[np.argsort(path[columns])]

    def constraint(self, index: int) -> tuple[str, int]:
        """Its name in the user's model, and its path."""
        batch, path, own = self.constraints[index].tolist()
        if index >= len(self.constraints) - len(self.averages):
            return self.averages[own], path
        return self.batches[batch].names.constraints[own], path

    def variable(self, index: int) -> tuple[str, int]:
        batch, path, own = self.variables[index].tolist()
        return self.batches[batch].names.variables[own], path

    def as_batch(self) -> ScenarioBatch:
        """The trees as the members of one batch."""
        varying = np.flatnonzero((self.vectors != self.vectors[0]).any(axis=0))
        names = Names(
            [self.variable(index)[0] for index in range(len(self.variables))],
            [self.constraint(index)[0] for index in range(len(self.constraints))],
        )
        table, trees = np.ascontiguousarray(self.vectors[:, varying]), np.arange(len(self.vectors))
        return ScenarioBatch(self.pattern, trees, self.vectors[0].copy(), varying, table, names)

    def units(self) -> np.ndarray:
        """Each variable's."""
        units = [self.scaling.variable_units(batch.names.variables) for batch in self.batches]
        starts = np.cumsum([0, *map(len, units)])
        return np.concatenate(units)[starts[self.variables[:, 0]] + self.variables[:, 2]]


def extensive_form(program: StochasticProgram, *, scaled: bool = True) -> ExtensiveForm | None:
    """None where the rows take the plain path."""
    return None if program.batches is None else compiled_form(program, scaled=scaled)


def compiled_form(program: StochasticProgram, *, scaled: bool = True) -> ExtensiveForm:
    """For a program that is known to have batches."""
    assert program.batches is not None
    sizes = (
        len(b.rows) * (len(b.pattern.columns) + len(b.pattern.integer)) for b in program.batches
    )
    cure = "Use method='auto' (--auto), or reduce them first with generate (-n)."
    cure = "Make a smaller tree with generate (-n)." if program.problem.later_stages else cure
    require_memory(_BYTES_PER_ENTRY * sum(sizes), f"A model of {len(program):,} scenarios", cure)
    scaling = program.scaling if scaled else Scaling()
    groups = [
        Paths(scaling.applied(b), b.rows, np.arange(len(b.rows))[None]) for b in program.batches
    ]
    form = join(groups, program.nodes, program.widths, program.probabilities)
    form = replace(form, scaling=scaling)
    return _with_averages(form, program) if program.averages else form


def join(
    groups: Sequence[Paths],
    nodes: Nodes,
    widths: Sequence[int],
    probabilities: np.ndarray,
    past: int = 0,
) -> ExtensiveForm:
    """`widths` counts each stage's variables.

    The first `past` stages can no longer be changed, so constraints on them alone are left out.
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
        # A node's variables get the sum of its paths' costs, and the tightest of their bounds.
        flat = (cost[0].shape[1] * np.arange(trees)[:, None, None] + at).ravel()
        np.add.at(cost[0].ravel(), flat, (weights * parts.cost[..., :staged]).ravel())
        np.maximum.at(low[0].ravel(), flat, parts.low[..., :staged].ravel())
        np.minimum.at(high[0].ravel(), flat, parts.high[..., :staged].ravel())
        integer[0][at] |= pattern.integer[:staged]
        variables[0][at] = origins[:, :staged]
        cost.append((weights * parts.cost[..., staged:]).reshape(trees, -1))
        low.append(parts.low[..., staged:].reshape(trees, -1))
        high.append(parts.high[..., staged:].reshape(trees, -1))
        integer.append(np.tile(pattern.integer[staged:], len(at)))
        variables.append(origins[:, staged:].reshape(-1, 3))
        offset += (weights * parts.offset).sum(axis=1)
        own = width + np.arange(len(integer[-1])).reshape(len(at), len(pattern.integer) - staged)
        width += own.size
        stages, length = _row_stages(pattern, widths), np.diff(pattern.row_starts)
        kept = ~_repeated(pattern, parts, stages, nodes.take(group.places)) & (stages >= past)
        filled = np.repeat(kept, length, axis=1)
        row_low.append(parts.row_low[:, kept])
        row_high.append(parts.row_high[:, kept])
        entries.append(parts.matrix[:, filled])
        indices.append(np.hstack([at, own])[:, pattern.columns][filled])
        lengths.append(np.broadcast_to(length, kept.shape)[kept])
        origins = _origins(index, group.places, len(length))
        origins[:, (stages == 0) & ~kept[1:].any(axis=0) & (len(groups) == 1), 1] = SHARED
        constraints.append(origins[kept])
    variables[0][: widths[0], 1] = SHARED
    starts = np.cumsum(np.concatenate([[0], *lengths])).astype(np.int32)
    return ExtensiveForm(
        Pattern(
            widths[0], np.concatenate(integer), starts, np.concatenate(indices, dtype=np.int32)
        ),
        np.hstack([*cost, *low, *high, *row_low, *row_high, *entries, offset]),
        columns,
        [group.batch for group in groups],
        np.vstack(constraints),
        np.vstack(variables),
        Scaling(),
    )


def _with_averages(form: ExtensiveForm, program: StochasticProgram) -> ExtensiveForm:
    """With a constraint for each average: the mean of its excess is at most 0."""
    averages, pattern, parts = program.averages, form.pattern, form.pattern.split(form.vectors[0])
    for batch in form.batches:
        require_averages_among(batch.names.variables, averages)
    columns = [form.columns_of(average.excess) for average in averages]
    ends = len(pattern.columns) + len(program) * np.arange(1, len(averages) + 1)
    pattern = pattern._replace(
        row_starts=np.append(pattern.row_starts, ends).astype(np.int32),
        columns=np.concatenate([pattern.columns, *columns]).astype(np.int32),
    )
    parts = parts._replace(
        row_low=np.append(parts.row_low, np.full(len(averages), -np.inf)),
        row_high=np.append(parts.row_high, np.zeros(len(averages))),
        matrix=np.append(
            parts.matrix, np.tile(len(program) * program.probabilities, len(averages))
        ),
    )
    origins = [(0, SHARED, index) for index in range(len(averages))]
    names = [average.name for average in averages]
    return replace(
        form,
        pattern=pattern,
        vectors=np.concatenate(parts)[None],
        constraints=np.vstack([form.constraints, origins]),
        averages=[
            f"{a.name}_from" if a.sign < 0 and names.count(a.name) > 1 else a.name for a in averages
        ],
    )


def _node_columns(nodes: Nodes, widths: Sequence[int]) -> tuple[np.ndarray, int]:
    """`ExtensiveForm.columns`, and how many variables the nodes have in all."""
    blocks, start = [], 0
    for level, width in zip(nodes.of_row, widths, strict=True):
        blocks.append(start + width * level[:, None] + np.arange(width))
        start += width * (int(level.max()) + 1)
    return np.hstack(blocks), start


def _row_stages(pattern: Pattern, widths: Sequence[int]) -> np.ndarray:
    """For each constraint, the latest stage of its variables, counted from 0."""
    stages = np.zeros(len(pattern.row_starts) - 1, dtype=np.int64)
    np.maximum.at(
        stages, pattern.rows, np.searchsorted(np.cumsum(widths), pattern.columns, "right")
    )
    return stages


def _repeated(pattern: Pattern, parts: Parts, stages: np.ndarray, nodes: Nodes) -> np.ndarray:
    """Paths by constraints: those that, in every tree, repeat that of their node's first path."""
    repeated = np.zeros(parts.row_low.shape[1:], dtype=bool)
    for stage in np.intersect1d(stages, range(len(nodes.of_row))):
        leader, rows = nodes.firsts(stage)[nodes.of_row[stage]], stages == stage
        entries = parts.matrix[..., rows[pattern.rows]]
        changes = np.cumsum((entries != entries[:, leader]).any(axis=0), axis=1)
        ends = np.append(0, np.cumsum(np.diff(pattern.row_starts)[rows]))
        same = np.diff(np.pad(changes, ((0, 0), (1, 0)))[:, ends], axis=1) == 0
        for sides in (parts.row_low[..., rows], parts.row_high[..., rows]):
            same &= (sides == sides[:, leader]).all(axis=0)
        repeated[:, rows] = same & (leader != np.arange(len(leader)))[:, None]
    return repeated


def _origins(group: int, paths: np.ndarray, count: int) -> np.ndarray:
    each = np.broadcast_arrays(np.int32(group), paths[:, None], np.arange(count)[None])
    return np.stack(each, axis=-1, dtype=np.int32)
