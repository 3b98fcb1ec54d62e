"""What `scengen solve ... -n 4,3,3` shows of a tree's policy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from ..support.errors import AnticipationNotice, Notice, ScengenError

TITLE = "Mean objective"
_REASONABLE_SECONDS = 300.0  # In the rough seconds of `WorkEstimate`.


@dataclass(frozen=True)
class PlanValues:
    """In the model's own sense. NaN stands for a value that could not be had."""

    evaluation: Evaluation
    mean_path: float
    wait_and_see: float
    on_tree: float = math.nan
    with_risk: bool = False

    def facts(self, mean_path: str = "the mean path's policy, simulated") -> dict[str, str]:
        own = "the tree's own" + ", with its risk" * self.with_risk
        shown = {
            "this policy, simulated on the rows": self.evaluation.mean,
            own: self.on_tree,
            mean_path: self.mean_path,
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


def refuse_endless(problem: Problem, tree: Table) -> None:
    """Refuse a model's own tree if solving it, and again at each stage, would take too long."""
    program = StochasticProgram.of(problem, tree.frame)
    if program.work.to_optimise(len(tree)) * len(program.widths) > _REASONABLE_SECONDS:
        raise ScengenError(
            f"A tree of {len(tree):,} scenarios and {len(program.widths) + 1} stages would take "
            "too long to solve and simulate. Use --sddp, make a smaller tree with -n or --samples, "
            "or set --time-limit."
        )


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
    values = with_baselines(problem, evaluation, table, table)
    return replace(values, on_tree=solution.objective, with_risk=bool(risk))


def with_baselines(
    problem: Problem, evaluation: Evaluation, known: Table, paths: Table
) -> PlanValues:
    """A policy's `evaluation` on the `paths`, beside that of the mean of the `known` rows."""
    program = StochasticProgram.of(problem, paths.frame, paths.weights)
    wait_and_see = program.first_stage.sign * wait_and_see_cost(program)
    with warnings.catch_warnings(action="ignore", category=Notice):
        mean_path = on_mean_values(lambda path: simulate(problem, path, paths).mean, known)
    return PlanValues(evaluation, math.nan if mean_path is None else mean_path, wait_and_see)
