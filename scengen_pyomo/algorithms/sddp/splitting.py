"""The stage problems of a lattice's nodes, cut out of the whole horizon's arrays.

After each stage some constraints are open: earlier stages have added to their sums, and later ones
will. Those sums are the state. It is compressed to a basis of them, so that 52 constraints on
the same cumulative stock make one state variable. Last, the stage problems are joined along a few
real paths, where they must give the whole model again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ...data.nodes import Steps
from ...generators.lattices.lattice import Lattice
from ...lp.highs import LinearProgram, load, open_highs, run
from ...lp.result import Status
from ...model.standard_form import ScenarioBatch
from ...policies.horizon import CannotSplit, Horizon, Rows, State
from ...policies.stage_problems import StageProblems
from ...support.tolerances import AGREEMENT_TOLERANCE, OBJECTIVE_TOLERANCE
from .dependence import Structure

# No sensible state is this many times the largest sum in a few paths' own optima.
_BEYOND_REASON = 1e3
_GAINS = 20  # The same for a gain, against the terms of their objectives.
_SOLVED_PATHS = 4


@dataclass(frozen=True, eq=False)
class Split:
    """By stage, from the root to the last. Numbers are in the units of the structure's scaling.

    Attributes:
        ranges: The least and the greatest state that can come in.
        limit: A size that no sensible state has.
        least_cost: With such a state, a cost below this shows that the model is unbounded.
    """

    problems: Sequence[StageProblems]
    states: Sequence[Sequence[State]]
    ranges: Sequence[np.ndarray]
    transitions: Sequence[np.ndarray]
    limit: float
    least_cost: float


def split_stages(
    rows: Rows,
    structure: Structure,
    steps: Steps,
    lattice: Lattice,
    checked: pd.DataFrame,
) -> Split:
    """`checked` are the real paths. In each stage they are treated as further nodes."""
    values = [pd.concat([own, checked[own.columns]], ignore_index=True) for own in lattice.values]
    paths, full, alone = _paths(values, steps, structure, rows)
    batch = rows.compile(pd.concat([paths, rows.padded(checked)], ignore_index=True))
    horizon = Horizon(batch, rows.program.widths, structure.timing, structure.scaling)
    real = 1 + len(paths) + np.arange(len(checked))
    (limit, least_cost), check = _limits(horizon.batch, real), _Rejoined(horizon, real)
    # The sums of the open rows are `basis` times the state.
    opened, basis = np.zeros(0, dtype=np.int64), np.zeros((0, 0))
    problems, states, ranges = [], [], [np.zeros((2, 0))]
    for stage, (members, own) in enumerate(zip(full, alone, strict=True)):
        still_open = np.flatnonzero((horizon.opens <= stage) & (stage < horizon.closes))
        enforced, nodes = horizon.enforced(stage), len(members) - len(checked)
        linked = np.r_[enforced, still_open, horizon.objective]
        incoming = _incoming(horizon, members, stage, linked, opened, basis)
        constants = -horizon.side_changes(own, linked, stage, alone=True)
        carried = slice(len(enforced), -1)
        terms, variables = _own_terms(horizon, members, stage, still_open)
        maps = np.concatenate([terms, incoming[:, carried], constants[:, carried, None]], axis=2)
        chosen, basis = _compressed(maps)
        opened, kept = still_open, np.append(np.arange(len(enforced)), len(enforced) + chosen)
        found = horizon.problems(
            members, stage, linked[kept], len(chosen), constants[:, kept], incoming[:, [*kept, -1]]
        )
        check.add(stage, enforced, found, nodes)
        problems.append(replace(found, batch=found.batch.members(slice(nodes))))
        states.append(horizon.states_of(opened[chosen]))
        places = problems[-1].batch.places
        bounds = [problems[-1].batch.entries(side[variables]) for side in (places.low, places.high)]
        ranges.append(_range(maps[:nodes, chosen], bounds, ranges[-1], limit))
    check.finish()
    return Split(problems, states, ranges[:-1], lattice.transitions, limit, least_cost)


def _paths(
    values: list[pd.DataFrame], steps: Steps, structure: Structure, rows: Rows
) -> tuple[pd.DataFrame, list[np.ndarray], list[np.ndarray]]:
    """Rows that hold the nodes, and each node's member: with all its values, and its own alone."""
    if structure.timing.stepwise or any(structure.remembered):
        parts = [
            *values,
            *(own[list(names)] for own, names in zip(values, [[], *steps], strict=True)),
        ]
        ends = np.cumsum([len(part) for part in parts])
        members = np.split(1 + np.arange(ends[-1]), ends[:-1])
        paths = pd.concat(map(rows.padded, parts), ignore_index=True)
        return paths, members[: len(values)], members[len(values) :]
    # No stage needs another's columns, so one row serves a node of each. They are staggered, so
    # that the check would notice otherwise.
    each, members, parts = np.arange(max(map(len, values))), [], []
    for stage, own in enumerate(values):
        parts.append(own.iloc[(each + stage) % len(own)].set_axis(each))
        members.append(1 + (np.arange(len(own)) - stage) % len(own))
    return rows.padded(pd.concat(parts, axis=1)), members, members


def _incoming(
    horizon: Horizon,
    members: np.ndarray,
    stage: int,
    rows: np.ndarray,
    opened: np.ndarray,
    basis: np.ndarray,
) -> np.ndarray:
    """Members by rows by the incoming state: what earlier variables add to each row's sum.

    An earlier variable whose coefficient only now becomes known adds the change in it.
    """
    place = np.full(horizon.objective + 1, -1)
    place[opened] = np.arange(len(opened))
    basis = np.vstack([basis, np.zeros(basis.shape[1])])
    incoming = np.tile(basis[place[rows]], (len(members), 1, 1))
    entries, row = horizon.entries(rows)
    places, columns = horizon.places[entries], horizon.columns[entries]
    late = (horizon.known[places] == stage) & (horizon.stage_of[columns] < stage)
    change = horizon.numbers(members, places[late]) - horizon.numbers(members, places[late], 0)
    added = change[:, :, None] * basis[place[horizon.height + columns[late]]]
    np.add.at(incoming.swapaxes(0, 1), row[late], added.swapaxes(0, 1))
    return incoming


def _own_terms(
    horizon: Horizon, members: np.ndarray, stage: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Members by rows by those of the stage's variables that the rows hold, and which these are."""
    entries, row = horizon.entries(rows)
    own = horizon.stage_of[horizon.columns[entries]] == stage
    variables, column = np.unique(horizon.columns[entries[own]], return_inverse=True)
    terms = np.zeros((len(members), len(rows), len(variables)))
    terms[:, row[own], column] = horizon.numbers(members, horizon.places[entries[own]], stage)
    return terms, np.searchsorted(np.flatnonzero(horizon.stage_of == stage), variables)


def _compressed(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span the others in every member's map, and all rows in terms of those."""
    stacked = np.hstack([maps[0], *(maps[1:] - maps[0])])
    stacked = stacked[:, (sizes := np.abs(np.hstack(list(maps))).max(axis=0, initial=0)) > 0]
    stacked = stacked / sizes[sizes > 0]
    stacked, norms = stacked[:, stacked.any(axis=0)], np.linalg.norm(stacked, axis=1)
    live, basis = np.flatnonzero(norms), np.zeros((len(norms), len(norms)))
    if not len(live):
        return live, basis[:, :0]
    upper, order = linalg.qr((stacked[live] / norms[live, None]).T, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(upper)) > OBJECTIVE_TOLERANCE).sum())
    factors = linalg.solve_triangular(upper[:rank, :rank], upper[:rank]).T
    factors[np.abs(factors) < OBJECTIVE_TOLERANCE] = 0
    chosen = live[order[:rank]]
    basis[live[order], :rank] = factors * norms[live[order], None] / norms[chosen]
    return chosen, basis[:, :rank]


def _range(
    maps: np.ndarray, bounds: list[np.ndarray], before: np.ndarray, limit: float
) -> np.ndarray:
    """The outgoing state's range, by interval arithmetic on the variables and the last state."""
    ends = [
        maps * np.hstack([own.clip(-limit, limit), np.tile([*side, 1], (len(own), 1))])[:, None]
        for own, side in zip(bounds, before, strict=True)
    ]
    low, high = np.minimum(*ends).sum(axis=2).min(axis=0), np.maximum(*ends).sum(axis=2).max(axis=0)
    return np.clip([low, high], -limit, limit)


def _whole(batch: ScenarioBatch, member: int) -> LinearProgram:
    """A member's linear relaxation."""
    pattern, parts = batch.pattern, batch.pattern.split(batch.vector(member))
    shape = len(parts.row_low), len(parts.cost)
    # A copy, since scipy may sort the entries in place.
    matrix = sparse.csr_array((parts.matrix, pattern.columns, pattern.row_starts), shape, copy=True)
    return LinearProgram(*parts[:5], matrix, 0.0, pattern.integer).relaxed()


def _limits(batch: ScenarioBatch, members: np.ndarray) -> tuple[float, float]:
    """`Split.limit` and `least_cost`. For a path without an optimum, its sides give the size."""
    sizes, costs, unbounded = [1.0], [0.0], False
    for program in (_whole(batch, member) for member in members[:_SOLVED_PATHS]):
        load(highs := open_highs({}), program)
        point = (found := run(highs, False)).point
        unbounded |= found.status == Status.UNBOUNDED
        if point is None or not point.any():
            numbers = np.abs(np.r_[program.row_low, program.row_high, program.low, program.high])
            point = np.full(len(program.cost), numbers[np.isfinite(numbers)].max(initial=1))
        sizes += [np.abs(point).max(), (abs(program.matrix) @ np.abs(point)).max(initial=0)]
        costs.append(np.abs(program.cost) @ np.abs(point))
    return _BEYOND_REASON * float(max(sizes)), np.inf if unbounded else -_GAINS * max(costs)


class _Rejoined:
    """At a random point, the stages must give each path's cost and each constraint's slack."""

    def __init__(self, horizon: Horizon, members: np.ndarray) -> None:
        self._horizon, self._members = horizon, members
        self._point = np.random.default_rng(0).uniform(1, 2, len(horizon.stage_of))
        self._slacks = np.full((len(members), 2, horizon.objective), np.inf)
        self._costs, self._states = np.zeros(len(members)), [np.zeros(0)] * len(members)

    def add(self, stage: int, enforced: np.ndarray, problems: StageProblems, first: int) -> None:
        """The paths are the members of `problems` from `first` on."""
        own = np.flatnonzero(self._horizon.stage_of == stage)
        rows = np.append(enforced, self._horizon.height + own)
        for path, state in enumerate(self._states):
            program = _whole(problems.batch, first + path)
            point = np.r_[self._point[own], np.zeros(problems.outgoing), state]
            slacks, height = _slacks(program, point), len(program.row_low)
            self._states[path] = slacks[0, len(enforced) : height]
            self._costs[path] += program.cost @ point
            kept = np.r_[: len(enforced), height : height + len(own)]
            np.minimum.at(self._slacks[path].T, rows, slacks.T[kept])

    def finish(self) -> None:
        names = [*self._horizon.batch.names.constraints, *self._horizon.batch.names.variables]
        for member, slacks, cost in zip(self._members, self._slacks, self._costs, strict=True):
            program = _whole(self._horizon.batch, member)
            sizes = np.append(abs(program.matrix) @ self._point, self._point)
            tolerance = {"rtol": AGREEMENT_TOLERANCE, "atol": AGREEMENT_TOLERANCE * (1 + sizes)}
            wrong = ~np.isclose(slacks, _slacks(program, self._point), **tolerance).all(axis=0)
            allowed = AGREEMENT_TOLERANCE * (1 + np.abs(program.cost) @ self._point)
            if wrong.any() or abs(cost - program.cost @ self._point) > allowed:
                what = repr(names[wrong.argmax()]) if wrong.any() else "the objective"
                raise CannotSplit(f"{what} depends on the data in a way that its stages miss")


def _slacks(program: LinearProgram, point: np.ndarray) -> np.ndarray:
    """Above the lower and below the upper side of each constraint, and then of each variable."""
    values = np.append(program.matrix @ point, point)
    low, high = np.append(program.row_low, program.low), np.append(program.row_high, program.high)
    return np.array([values - low, high - values])
