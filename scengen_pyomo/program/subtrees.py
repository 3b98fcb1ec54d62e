"""Many trees of one shape, each solved with the decisions of its first stages held."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from pyomo.core import Constraint, ConstraintList
from pyomo.core.expr import identify_variables

from ..data.nodes import Nodes
from ..lp.big_m import optimise
from ..lp.highs import SMALL_MIP_OPTIONS
from ..lp.pyomo_solver import limit_options
from ..model.compiler import Compiler
from ..model.problem import changed
from ..model.source import RowModel
from ..model.stages import stage_variables
from ..model.standard_form import NotLinear, ScenarioBatch
from ..scenarios import ScenarioSet
from ..support.runtime import in_processes, in_threads
from .diagnosis import no_solution
from .linear_rows import LinearRows
from .pyomo_form import solve_pyomo_form
from .tree_arrays import Joined, Paths, join
from .tree_form import Tree

_ENTRIES_AT_A_TIME = 2_000_000
_GAP = 1e-6
# So few are not worth loading the compiled simplex method for.
_FEW_TREES = 12


@dataclass(frozen=True, eq=False)
class Subtrees:
    """Trees with the same `nodes` and `probabilities`, for the problem of `tree`.

    `paths` holds their rows. In the stages that will be held, all paths share one node.
    """

    tree: Tree
    compiler: Compiler | None
    paths: pd.DataFrame
    nodes: Nodes
    probabilities: np.ndarray

    def solve(
        self, places: np.ndarray, held: np.ndarray, *, checked: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each tree's least cost, inf if it has none, and its plan. In the solver's units.

        Args:
            places: Trees by paths: their positions in `paths`.
            held: Trees by the variables of the first few stages.
            checked: Whether to keep the constraints and bounds that are on those alone.
        """
        if self._compiled is None:
            work = partial(self._by_pyomo, checked=checked)
            found = in_processes(work, list(zip(places, held, strict=True)), "planning")
            costs, plans = (np.array(part) for part in zip(*found, strict=True))
        else:
            costs, plans = np.empty(len(held)), np.empty((*places.shape, sum(self.tree.widths)))
            batches, batch_of, _ = self._compiled
            step = max(1, _ENTRIES_AT_A_TIME // (len(batches[0].base) * places.shape[1]))
            kinds = np.unique(batch_of[places], axis=0, return_inverse=True)[1].ravel()
            for kind in range(kinds.max() + 1):
                alike = np.flatnonzero(kinds == kind)
                for some in np.split(alike, range(step, len(alike), step)):
                    costs[some], plans[some] = self._by_arrays(places[some], held[some], checked)
        if (costs == -np.inf).any():
            raise no_solution("unbounded")
        return costs, plans

    @cached_property
    def _compiled(self) -> tuple[Sequence[ScenarioBatch], np.ndarray, np.ndarray] | None:
        """The families, and each path's family and place in it."""
        if self.compiler is not None:
            with suppress(NotLinear):
                batches = self.compiler.compile(self.paths)
                batch_of, member = np.empty((2, len(self.paths)), dtype=np.int64)
                for index, batch in enumerate(batches):
                    batch_of[batch.rows], member[batch.rows] = index, np.arange(len(batch.rows))
                return batches, batch_of, member
        return None

    def _by_arrays(
        self, places: np.ndarray, held: np.ndarray, checked: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        assert self._compiled is not None
        batches, batch_of, member = self._compiled
        groups, count, widths = [], held.shape[1], self.tree.widths
        for index in np.unique(batch_of[places[0]]):
            own = np.flatnonzero(batch_of[places[0]] == index)
            groups.append(Paths(batches[index], own, member[places[:, own]]))
        settled = 0 if checked else int(np.searchsorted(np.cumsum(widths), count, side="right"))
        joined = join(groups, self.nodes, widths, self.probabilities, settled)
        _, low, high, *_ = joined.pattern.split(joined.vectors)
        outside = np.abs(held - np.clip(held, low[:, :count], high[:, :count]))
        allowed = (outside <= 1e-7 * (1 + np.abs(held))).all(axis=1) | (not checked)
        low[:, :count] = high[:, :count] = held
        costs, points = (_one_by_one if len(held) <= _FEW_TREES else _in_one_sweep)(joined, groups)
        return np.where(allowed, costs, np.inf) / len(self.probabilities), points[:, joined.columns]

    def _by_pyomo(
        self, task: tuple[np.ndarray, np.ndarray], checked: bool
    ) -> tuple[float, np.ndarray]:
        places, held = task
        staged = self.tree.staged

        def hold(built: RowModel) -> None:
            variables = [v for stage in stage_variables(staged, built) for v in stage][: len(held)]
            past = set(map(id, variables))
            for rule in () if checked else built.model.component_data_objects(Constraint):
                if past.issuperset(map(id, identify_variables(rule.body, include_fixed=False))):
                    rule.deactivate()
            built.model._held = ConstraintList()
            for variable, value in zip(variables, held.tolist(), strict=True):
                if not checked:
                    variable.bounds = None, None
                if not variable.fixed:
                    built.model._held.add(variable == value)

        scenarios = ScenarioSet(self.paths.iloc[places], self.probabilities, missing="keep")
        options = limit_options(staged.solver, _GAP, None)
        found = solve_pyomo_form(changed(staged, hold), scenarios, options, self.nodes)
        if found.point is None and found.status not in ("infeasible", "unbounded"):
            raise no_solution(found.status)
        empty = np.zeros((len(places), sum(self.tree.widths)))
        return found.cost, empty if found.point is None else found.point


def _one_by_one(joined: Joined, groups: Sequence[Paths]) -> tuple[np.ndarray, np.ndarray]:
    options = SMALL_MIP_OPTIONS | {"mip_rel_gap": _GAP}
    programs = [joined.program(groups, tree) for tree in range(len(joined.vectors))]
    found = in_threads(partial(optimise, options=options), programs)
    empty = np.zeros(len(joined.pattern.integer))
    points = [empty if result.point is None else result.point for result in found]
    return np.array([result.cost for result in found]), np.array(points)


def _in_one_sweep(joined: Joined, groups: Sequence[Paths]) -> tuple[np.ndarray, np.ndarray]:
    cost, *_, offset = joined.pattern.split(joined.vectors)
    # With every column in the first stage, `bounds` gives back the whole optimum.
    batch = replace(joined.batch(groups), pattern=joined.pattern._replace(first=len(cost.T)))
    bounds, points = LinearRows([batch]).bounds(np.zeros(cost.shape))
    return np.where(np.isfinite(bounds), (cost * points).sum(axis=1) + offset[:, 0], bounds), points


def compiler_for(tree: Tree, paths: pd.DataFrame, *, eager: bool = False) -> Compiler | None:
    """One for paths like these, if the model is linear."""
    model = tree.evaluator.model
    if not model.work.linear:
        return None
    return Compiler(model.scaled, model.first_stage, paths, eager=eager)
