"""What `scengen solve ... -n 4,3,3` shows of a tree's policy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..algorithms.solution import Solution
from ..data.table import Table
from ..evaluation.baselines import on_mean_values, wait_and_see_cost
from ..evaluation.evaluate import Evaluation
from ..evaluation.simulate import simulate
from ..model.problem import Problem
from ..model.risk import RiskMeasure
from ..program.stochastic_program import StochasticProgram
from ..scenarios import ScenarioSet
from ..support.display import number
from ..support.errors import AnticipationNotice, Notice

TITLE = "Mean objective"


@dataclass(frozen=True)
class PlanValues:
    """In the model's own sense. NaN stands for a value that could not be had."""

    evaluation: Evaluation
    on_tree: float
    mean_path: float
    wait_and_see: float
    with_risk: bool

    def facts(self) -> dict[str, str]:
        own = "the tree's own" + ", with its CVaR term" * self.with_risk
        shown = {
            "this policy, simulated on the rows": self.evaluation.mean,
            own: self.on_tree,
            "the mean path's policy, simulated": self.mean_path,
            "with perfect information": self.wait_and_see,
        }
        return {
            name: number(value) if math.isfinite(value) else "infeasible in some rows"
            for name, value in shown.items()
            if not math.isnan(value)
        }

    def keys(self) -> dict[str, Any]:
        return {
            "simulated": self.evaluation.mean,
            "tree_value": self.on_tree,
            "mean_path": self.mean_path,
            "foresight": self.wait_and_see,
        }


def plan_values(
    problem: Problem,
    tree: ScenarioSet,
    solution: Solution,
    table: Table,
    *,
    risk: RiskMeasure | None = None,
    cvar_level: float = 0.95,
    report: Sequence[str] | None = None,
) -> PlanValues:
    with warnings.catch_warnings(action="ignore", category=AnticipationNotice):  # Solve said so.
        evaluation = simulate(
            problem,
            tree,
            table,
            decision=solution.decision,
            risk=risk,
            cvar_level=cvar_level,
            report=report,
        )
    program = StochasticProgram.of(problem, table.frame, table.weights)
    wait_and_see = program.first_stage.sign * wait_and_see_cost(program)
    with warnings.catch_warnings(action="ignore", category=Notice):
        mean_path = on_mean_values(lambda path: simulate(problem, path, table).mean, table)
    mean_path = math.nan if mean_path is None else mean_path
    return PlanValues(evaluation, solution.objective, mean_path, wait_and_see, bool(risk))
