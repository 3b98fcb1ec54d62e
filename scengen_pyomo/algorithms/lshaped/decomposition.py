"""What the steps of the L-shaped method share: the rows, their weights, and the first stage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...lp.highs import LinearProgram, integer_bounds
from ...model.risk import RiskMeasure, risk_values
from ...model.standard_form import ScenarioBatch
from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.parallel import Team
from ...support.tolerances import OBJECTIVE_TOLERANCE
from .cut_oracle import CutOracle, Subgradients
from .master import Master

_MOST_GROUPS = 200
_PASS_ENTRIES = 20_000


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The subproblems, the rows' weights, and the first stage as a program by itself."""

    oracle: CutOracle
    weights: np.ndarray
    risk: RiskMeasure | None
    stage: LinearProgram

    @classmethod
    def of(
        cls, program: StochasticProgram, risk: RiskMeasure | None, team: Team, clock: Clock
    ) -> Decomposition:
        assert program.batches is not None
        stage = _first_stage_program(program.batches, program.probabilities)
        return cls(CutOracle(program.batches, team, clock), program.probabilities, risk, stage)

    @property
    def is_binary(self) -> bool:
        return bool(self.stage.binary.all())

    @property
    def converges(self) -> bool:
        """Whether cuts alone are sure to close the gap."""
        return self.is_binary or not self.oracle.mixed

    def sample(self, size: int) -> np.ndarray:
        """Weights that leave out all but the leading rows."""
        weights, chosen = np.zeros(len(self.weights)), self.oracle.leading(size)
        weights[chosen] = self.weights[chosen] / self.weights[chosen].sum()
        return weights

    def score(self, costs: np.ndarray, weights: np.ndarray | None = None) -> float:
        """The objective, from each row's cost."""
        weights = self.weights if weights is None else weights
        used = weights > 0
        if np.isinf(costs[used]).any():
            return math.inf
        return float(risk_values(costs[used, None], weights[used], self.risk)[0])

    def master(
        self, found: Subgradients, weights: np.ndarray, entries: int = _PASS_ENTRIES
    ) -> Master:
        """A master problem with these first cuts, and one cut a pass for each group of rows.

        A pass adds about `entries` coefficients: more take fewer passes, and make it slower.
        Rows of like cost share a group, since they tend to share their cuts.
        """
        linked = int(
            (~np.isclose(found.slopes[weights > 0], self.stage.cost, OBJECTIVE_TOLERANCE, 0))
            .any(axis=0)
            .sum()
        )
        groups = np.clip(entries // max(linked, 1), 2, _MOST_GROUPS)
        used, members = np.flatnonzero(weights), np.zeros(len(weights), dtype=np.int64)
        ranked = used[np.argsort(found.costs[used], kind="stable")]
        members[ranked] = np.arange(len(used)) * min(groups, len(used)) // len(used)
        master = Master(self.stage, weights, members, self.risk)
        master.cut(found, lasting=True)
        return master


def pass_entries(stage: LinearProgram) -> int:
    """About what a pass adds to the master."""
    return min(_MOST_GROUPS * len(stage.cost), _PASS_ENTRIES)


def _first_stage_program(batches: Sequence[ScenarioBatch], weights: np.ndarray) -> LinearProgram:
    """The mean first-stage cost, and every row's constraints that hold no later variable."""
    k = batches[0].pattern.first
    cost, low, high = np.zeros(k), np.full(k, -np.inf), np.full(k, np.inf)
    blocks, sides, names = [sparse.csr_array((0, k))], [np.empty((0, 2))], []
    for batch in batches:
        pattern, places = batch.pattern, batch.places
        cost += weights[batch.rows] @ batch.entries(places.cost[:k])
        low = np.maximum(low, batch.entries(places.low[:k]).max(axis=0))
        high = np.minimum(high, batch.entries(places.high[:k]).min(axis=0))
        varies = np.isin(np.arange(len(batch.base)), batch.varying)
        for row in np.flatnonzero(~pattern.recourse).tolist():
            span = slice(pattern.row_starts[row], pattern.row_starts[row + 1])
            own = np.concatenate(
                [places.row_low[[row]], places.row_high[[row]], places.matrix[span]]
            )
            fixed = not varies[own].any()
            numbers = batch.base[own][None] if fixed else np.unique(batch.entries(own), axis=0)
            count, length = len(numbers), len(own) - 2
            columns, starts = np.tile(pattern.columns[span], count), length * np.arange(count + 1)
            blocks.append(sparse.csr_array((numbers[:, 2:].ravel(), columns, starts), (count, k)))
            sides.append(numbers[:, :2])
            names += [batch.names.constraints[row]] * count
    integer = np.any([batch.pattern.integer[:k] for batch in batches], axis=0)
    low, high = integer_bounds(low, high, integer)
    row_low, row_high = np.concatenate(sides).T.copy()
    matrix = sparse.vstack(blocks, format="csr")

    def name(row: int) -> str:
        return repr(names[row]) if row < len(names) else "that ties the two stages"

    return LinearProgram(cost, low, high, row_low, row_high, matrix, 0.0, integer, name)
