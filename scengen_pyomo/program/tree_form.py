"""The extensive form of a tree: from the arrays for a linear model, and else by mpi-sppy."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.nodes import Nodes
from ..data.table import plain_rows
from ..lp.big_m import optimise
from ..lp.pyomo_solver import limit_options
from ..lp.result import Result
from ..lp.scaling import Scaling
from ..model.problem import Problem, flattened
from ..model.risk import THRESHOLD
from ..model.source import build
from ..model.stages import stage_variables, steps_for
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.runtime import require_memory
from .array_form import ArrayForm
from .extensive import highs_options, on_arrays
from .pyomo_form import solve_pyomo_form
from .recourse import RecourseEvaluator
from .solution import Solution, in_users_units
from .stochastic_program import CompiledProblem
from .tree_arrays import Paths, join

_BYTES_PER_ENTRY = 150


@dataclass(frozen=True, eq=False)
class Tree:
    """A problem on a tree. A plan is paths by the variables of all stages but the last.

    Attributes:
        valuer: Of the problem that has all those variables as its first stage.
        staged: The problem with its stages, in the solver's units.
        widths: How many variables each stage has.
    """

    scenarios: ScenarioSet
    evaluator: RecourseEvaluator
    staged: Problem
    steps: list[list[Hashable]]
    nodes: Nodes
    widths: list[int]

    @classmethod
    def of(cls, problem: Problem, scenarios: ScenarioSet, scaling: Scaling | None = None) -> Tree:
        frame = scenarios.values
        steps = steps_for(problem, frame)[:-1]
        stages = stage_variables(problem, build(problem, plain_rows(frame.head(1))[0]))
        evaluator = RecourseEvaluator(CompiledProblem(flattened(problem), frame, scaling), frame)
        staged, widths = evaluator.model.scaling.applied(problem), list(map(len, stages))
        return cls(scenarios, evaluator, staged, steps, Nodes.of(frame, steps), widths)

    def solve(self, gap: float, clock: Clock, own: Mapping[str, Any]) -> Result:
        """In the solver's units, with the plan as its point."""
        if on_arrays(self.evaluator) and (joined := self._joined()):
            form, columns = joined
            found = optimise(form.program, highs_options(gap, own), clock)
            plan = None if found.point is None else found.point[columns]
            return Result(found.status, found.cost / form.scale, found.bound / form.scale, plan)
        limit = max(clock.left, 1e-3) if clock.limit < math.inf else None
        options = limit_options(self.staged.solver, gap, limit) | dict(own)
        return solve_pyomo_form(self.staged, self.scenarios, options, self.nodes)

    def form(self) -> ArrayForm | None:
        """The arrays, if the model is linear. The nodes' variables come first, stage by stage."""
        joined = self._joined()
        return joined[0] if joined else None

    def solution(self, found: Result, history: Any = ()) -> Solution:
        """In the user's units, from a result whose point is a plan."""
        stage = self.evaluator.first_stage
        whole = in_users_units(self.evaluator.model, replace(found, point=found.point[0]), history)
        first = [name for name in stage.names[: self.widths[0]] if name != THRESHOLD]
        plan = pd.DataFrame(stage.rounded(found.point) * stage.units, columns=list(stage.names))
        decision = {name: whole.decision[name] for name in first}
        return replace(whole, decision=decision, later_decisions=self._by_node(plan))

    def _by_node(self, plan: pd.DataFrame) -> pd.DataFrame:
        nodes, names, ends, levels = self.nodes, self.nodes.names(), np.cumsum(self.widths), []
        for stage, columns in enumerate(self.steps, 1):
            rows = nodes.firsts(stage)
            probabilities = nodes.probabilities(stage, self.scenarios.probabilities)
            facts = pd.DataFrame({"stage": stage + 1, "probability": probabilities}, index=rows)
            clashing = {name: f"{name} (seen)" for name in [*facts.columns, *plan.columns]}
            seen = self.scenarios.values.iloc[rows][columns].rename(columns=clashing)
            decided = plan.iloc[rows, ends[stage - 1] : ends[stage]]
            decided = decided.rename(columns={name: f"{name} (decided)" for name in facts.columns})
            level = pd.concat([facts, seen, decided], axis=1)
            levels.append(level.set_axis(pd.Index(names[stage], name="node")))
        return pd.concat(levels)

    def _joined(self) -> tuple[ArrayForm, np.ndarray] | None:
        if self.evaluator.linear_rows is None:
            return None
        batches, count = self.evaluator.linear_rows.batches, len(self.scenarios)
        require_memory(
            _BYTES_PER_ENTRY * sum(len(batch.rows) * len(batch.base) for batch in batches),
            f"A tree of {count:,} scenarios",
            "Make a smaller one with generate (-n).",
        )
        groups = [Paths(f, f.rows, np.arange(len(f.rows))[None]) for f in batches]
        joined = join(groups, self.nodes, self.widths, self.scenarios.probabilities)
        joined.variables[: self.widths[0], 1] = -1
        return ArrayForm(
            joined.program(groups, 0), count, batches, joined.constraints, joined.variables
        ), joined.columns
