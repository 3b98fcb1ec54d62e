"""What `scengen solve ... -n 4,3,3` shows of a tree's plan."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.table import Table
from ..evaluation.baselines import foresight_cost
from ..evaluation.evaluate import Evaluation
from ..evaluation.simulate import simulate
from ..model.problem import Problem
from ..model.risk import CVaR
from ..model.stages import steps_for
from ..program.solution import Solution
from ..program.stochastic_program import CompiledProblem
from ..reduction.generate import generate
from ..scenarios import ScenarioSet
from ..support.display import number
from ..support.errors import AnticipationNotice, Notice, ScengenError

TITLE = "Mean objective"


@dataclass(frozen=True)
class PlanValues:
    """In the model's own sense. NaN stands for a value that could not be had."""

    evaluation: Evaluation
    on_tree: float
    mean_path: float
    foresight: float
    with_risk: bool

    def facts(self) -> dict[str, str]:
        own = "the tree's own" + ", with its CVaR term" * self.with_risk
        shown = {
            "this plan, followed on the rows": self.evaluation.mean,
            own: self.on_tree,
            "the mean path's plan, followed": self.mean_path,
            "with foresight": self.foresight,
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
            "foresight": self.foresight,
        }


def plan_values(
    problem: Problem,
    tree: ScenarioSet,
    solution: Solution,
    table: Table,
    *,
    risk: CVaR | None = None,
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
    model = CompiledProblem(replace(problem, later_stages=()), table.frame)
    foresight = model.first_stage.sign * foresight_cost(model, table)
    return PlanValues(
        evaluation, solution.objective, _mean_path(problem, table), foresight, bool(risk)
    )


def _mean_path(problem: Problem, table: Table) -> float:
    """The plan that takes each column's mean for its future, solved again at each stage."""
    ones = np.ones(sum(map(bool, steps_for(problem, table.frame))), dtype=int)
    with warnings.catch_warnings(action="ignore", category=Notice):
        try:
            return simulate(problem, generate(table, ones.tolist(), problem=problem), table).mean
        except ScengenError:  # A path that never occurred may be one that the model cannot take.
            return math.nan
