"""The master problem: the first stage, and a variable for the cost of each group of rows.

    minimise  (m + t) c . x + t eta + sum over g of P_g theta_g

c is the mean first-stage cost, and P_g the probability of group g. m, t and e are the weights of
the risk measure, which are 1, 0 and 0 without one. theta_g is the group's mean of
m h + e max(h - eta, 0), where h is a row's cost less c . x. `Master.cut` makes the cuts.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...lp.highs import LARGEST_COEFFICIENT, LinearProgram, load, open_highs, run
from ...lp.result import Result, Status
from ...model.risk import RiskMeasure, risk_weights, tail_weights
from ...support.clock import Clock
from ...support.errors import SolveError
from ...support.tolerances import (
    ROUNDING_TOLERANCE,
    SIZE_ALLOWANCE,
    SLOPE_TOLERANCE,
    ZERO_TOLERANCE,
)
from .cut_oracle import Subgradients

_IDLE_SOLVES = 6
_MOST_FEASIBILITY_CUTS = 200
_FEASIBILITY_CUT_SCALES = (1e2, 1e6)
_DEVEX = 1  # HiGHS's code for it.


class Master:
    """`groups` numbers each row's group from 0, and `weights` sum to 1 over the rows in use."""

    def __init__(
        self,
        stage: LinearProgram,
        weights: np.ndarray,
        groups: np.ndarray,
        risk: RiskMeasure | None,
    ) -> None:
        self.stage, self.weights, self.groups, self._risk = (
            stage,
            weights,
            groups,
            risk_weights(risk).finite_for(weights),
        )
        self.mass = np.bincount(groups, weights)
        self.width, count = len(stage.cost), len(self.mass)
        self.scale = float(count)  # Costs of 1/groups would sink towards the tolerance.
        self._means = sparse.csr_array(
            (weights / self.mass[groups], (groups, np.arange(len(groups)))), (count, len(groups))
        )
        mean, threshold, _ = self._risk
        self._cost = count * np.concatenate(
            [(mean + threshold) * stage.cost, [threshold], self.mass]
        )
        self._cuts = sparse.csr_array((0, len(self._cost)))
        self._sides, self._idle = np.empty(0), np.empty(0)
        self.threshold = 0.0  # The last value of eta, at which new cuts are tested too.
        self._has_cut = np.zeros(count, dtype=bool)
        # Only the cuts of one pass in which all rows are feasible are sure to bound eta.
        self._bounds_eta = not self._risk.excess
        self._solver = open_highs({"presolve": "off", "simplex_dual_edge_weight_strategy": _DEVEX})
        load(self._solver, self.program().relaxed())

    @property
    def bounds_the_cost(self) -> bool:
        """Whether its optimum is a lower bound, as it is once every group has a cut."""
        return bool(self._has_cut.all()) and self._bounds_eta

    def program(self) -> LinearProgram:
        """With the first stage's integers. Its costs are times `scale`."""
        stage, (low, high) = self.stage, self._own_bounds()
        constraints = stage.matrix.copy()
        constraints.resize((len(stage.row_low), len(self._cost)))
        return replace(
            stage,
            cost=self._cost,
            low=np.append(stage.low, low),
            high=np.append(stage.high, high),
            row_low=np.append(stage.row_low, self._sides),
            row_high=np.append(stage.row_high, np.full(len(self._sides), np.inf)),
            matrix=sparse.vstack([constraints, self._cuts], format="csr"),
            integer=np.append(stage.integer, np.zeros(len(low), dtype=bool)),
        )

    def solve(self, low: np.ndarray, high: np.ndarray, clock: Clock | None = None) -> Result:
        """The relaxation, with the decision within these bounds as well."""
        own_low, own_high = self._own_bounds()
        self._solver.changeColsBounds(
            len(self._cost),
            np.arange(len(self._cost), dtype=np.int32),
            np.append(np.maximum(low, self.stage.low), own_low),
            np.append(np.minimum(high, self.stage.high), own_high),
        )
        if clock is not None and clock.limit < math.inf:
            self._solver.setOptionValue("time_limit", self._solver.getRunTime() + clock.left)
        found = run(self._solver, False)
        self._solver.setOptionValue("time_limit", math.inf)
        if found.status == Status.OPTIMAL:
            duals = np.array(self._solver.getSolution().row_dual[len(self.stage.row_low) :])
            self._idle = np.where(duals != 0, np.minimum(self._idle, 0), self._idle + 1)
        return replace(found, cost=found.cost / self.scale, bound=found.bound / self.scale)

    def cut(self, found: Subgradients, *, lasting: bool = False) -> int:
        """Add the feasibility and optimality cuts that are violated at `found`'s decision.

        Returns how many. A `lasting` cut is never dropped.
        """
        before = len(self._sides)
        failing = np.isinf(found.costs) & (self.weights > 0)
        self._feasibility_cuts(found, np.flatnonzero(failing & (found.infeasibilities > 0)))
        x = found.decision
        costs = np.where(failing, 0, found.costs) - self.stage.cost @ x
        # max(h - eta, 0) is at least h - eta in the rows of the tail, and at least 0 in the others.
        # So a row counts m times in its group's cut, and e times more as far as it is in the tail.
        extra, threshold = np.zeros(len(costs)), 0.0
        if self._risk.excess:
            in_tail = tail_weights(costs, self.weights, self._risk.threshold / self._risk.excess)
            extra = self._risk.excess * in_tail / np.where(in_tail > 0, self.weights, 1)
            threshold = costs[in_tail > 0].min()
        means = self._means * (self._risk.mean + extra)
        # Each group's cut is  theta >= value + slope . (x' - x) - eta_slope * eta.
        slopes = means @ found.slopes - np.outer(means.sum(axis=1), self.stage.cost)
        values, eta_slopes = means @ costs, self._means @ extra
        violated = np.zeros(len(self.mass), dtype=bool)
        for eta in {threshold, self.threshold}:
            wanted, known = values - eta_slopes * eta, self._theta_bounds(x[None], eta)[:, 0]
            violated |= wanted > known + ZERO_TOLERANCE * (1 + np.abs(wanted))
        feasible = np.bincount(self.groups, failing, len(self.mass)) == 0
        if feasible.all() and not self._bounds_eta:
            violated[:] = self._bounds_eta = lasting = True
        new, self.threshold = np.flatnonzero(feasible & violated), threshold
        slopes[np.abs(slopes) < SLOPE_TOLERANCE * np.abs(slopes).max(initial=SIZE_ALLOWANCE)] = 0
        thetas = sparse.eye_array(len(self.mass), format="csr")[new]
        rows = sparse.hstack(
            [sparse.csr_array(np.c_[-slopes[new], eta_slopes[new]]), thetas], format="csr"
        )
        self._add(rows, values[new] - slopes[new] @ x, -np.inf if lasting else 0)
        self._has_cut[new] = True
        return len(self._sides) - before

    def exclude(self, decision: np.ndarray) -> None:
        """A no-good cut, which rules out this one setting of the binaries."""
        ways = 1 - 2 * decision.round()
        self._require(ways[None], np.array([1 + ways @ decision.round()]))

    def forget(self) -> None:
        """Drop the cuts that have long been slack."""
        gone = np.flatnonzero(self._idle > _IDLE_SOLVES)
        if len(gone):
            states = self._solver.getBasis().row_status[len(self.stage.row_low) :]
            gone = gone[[states[row].name == "kBasic" for row in gone.tolist()]]
            self._solver.deleteRows(len(gone), (gone + len(self.stage.row_low)).astype(np.int32))
            kept = np.setdiff1d(np.arange(len(self._sides)), gone)
            self._cuts, self._sides = self._cuts[kept], self._sides[kept]
            self._idle = self._idle[kept]

    def estimates(self, decisions: np.ndarray) -> np.ndarray:
        """What the cuts say of each decision's cost. Without risk, that is a lower bound."""
        thetas = np.nan_to_num(self._theta_bounds(decisions, self.threshold), neginf=0)
        own = np.c_[decisions, np.full(len(decisions), self.threshold), thetas.T]
        constraints = self._cuts.indices[self._cuts.indptr[1:] - 1] < self.width
        broken = (
            self._cuts[constraints] @ own.T < self._sides[constraints, None] - ROUNDING_TOLERANCE
        )
        return np.where(broken.any(axis=0), np.inf, own @ self._cost / self.scale)

    def _theta_bounds(self, decisions: np.ndarray, threshold: float) -> np.ndarray:
        """Groups by decisions: the least theta that the cuts allow."""
        points = np.c_[decisions, np.full(len(decisions), threshold)]
        asked = self._sides[:, None] - self._cuts[:, : self.width + 1] @ points.T
        group = self._cuts.indices[self._cuts.indptr[1:] - 1] - self.width - 1
        most = np.full((len(self.mass), len(points)), -np.inf)
        np.maximum.at(most, group[group >= 0], asked[group >= 0])
        return most

    def _feasibility_cuts(self, found: Subgradients, rows: np.ndarray) -> None:
        """Of the rows' feasibility cuts, the deepest in each direction."""
        sizes = np.abs(found.slopes[rows]).max(axis=1, initial=0)
        if (sizes == 0).any() or np.isinf(
            found.infeasibilities[rows]
        ).any():  # No decision will do.
            self._require(np.outer([1, -1], np.eye(1, self.width)), np.ones(2))
            return
        depths, slopes = found.infeasibilities[rows] / sizes, found.slopes[rows] / sizes[:, None]
        order = np.argsort(-depths, kind="stable")
        firsts = np.sort(np.unique(slopes[order].round(9), axis=0, return_index=True)[1])
        kept = order[firsts[:_MOST_FEASIBILITY_CUTS]]
        # Scaled up, so that what the master takes for feasible is so in the row too.
        factor = np.clip(_FEASIBILITY_CUT_SCALES[0] * sizes[kept], *_FEASIBILITY_CUT_SCALES)
        sides = depths[kept] - slopes[kept] @ found.decision
        self._require(-slopes[kept] * factor[:, None], sides * factor)

    def _require(self, rows: np.ndarray, sides: np.ndarray) -> None:
        wide = sparse.csr_array(rows)
        wide.resize((len(sides), len(self._cost)))
        self._add(wide, sides, -np.inf)

    def _add(self, rows: sparse.csr_array, sides: np.ndarray, idle: float) -> None:
        if not len(sides):
            return
        if np.abs(rows.data).max(initial=0) >= LARGEST_COEFFICIENT:
            raise SolveError(
                "A cut of the L-shaped method has too large a coefficient for HiGHS. Make the "
                "model's big Ms or penalties smaller, or use method='auto' (--auto)."
            )
        rows.sort_indices()
        self._solver.addRows(
            *(len(sides), sides, np.full(len(sides), np.inf), rows.nnz),
            *(rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data),
        )
        self._cuts = sparse.vstack([self._cuts, rows], format="csr")
        self._sides = np.append(self._sides, sides)
        self._idle = np.append(self._idle, np.full(len(sides), idle))

    def _own_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of eta and theta, which stay at 0 until cuts hold them."""
        free = np.append(self._risk.excess > 0 and self.bounds_the_cost, self._has_cut)
        return np.where(free, -np.inf, 0), np.where(free, np.inf, 0)
