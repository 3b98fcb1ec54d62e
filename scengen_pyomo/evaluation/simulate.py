"""What a plan over several stages is really worth: it is followed on each row without foresight."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..algorithms.solve import as_scenarios
from ..data.nodes import steps_of
from ..data.table import Missing, Table
from ..files.opening import open_table
from ..model.problem import Problem, check_problem, flattened, refuse_own_probabilities
from ..model.risk import THRESHOLD, CVaR, checked_risk, risk_averse
from ..model.stages import check_tree
from ..policies.rolling_horizon import follow
from ..program.diagnosis import no_solution
from ..program.optima import Columns
from ..program.reports import assembled, report_columns, report_names
from ..program.stochastic_program import CompiledProblem
from ..program.subtrees import Subtrees, compiler_for
from ..program.tree_form import Tree
from ..program.violations import SECOND, violation_columns
from ..support.clock import Clock
from ..support.errors import ModelError, check_fraction, notice
from .evaluate import Evaluation, summarise

_GAP = 1e-6


def simulate(
    problem: Problem,
    tree: Any,
    data: Any,
    *,
    decision: Mapping[str, float] | None = None,
    risk: CVaR | None = None,
    weights: Any = None,
    missing: Missing = "error",
    confidence: float = 0.95,
    cvar_level: float = 0.95,
    report: Sequence[str] | None = None,
) -> Evaluation:
    """Follow the tree's plan on every row, and sum that up as `evaluate` does.

    At each later stage the model is solved again, with the earlier decisions held, the row's own
    values for what has been seen, and for the rest what the tree expects after such a history.

    Args:
        problem: The model, with its `later_stages`.
        tree: A `ScenarioSet`, or a table of its paths.
        data: Rows that are paths.
        decision: The first stage, as in `solution.decision`. By default the tree is solved for it.
        risk: The CVaR term to decide by. The values are the model's own objective all the same.
        report: As in `evaluate`. Name the stages' variables to see what each row decided.
    """
    check_problem(problem)
    check_fraction("confidence", confidence)
    check_fraction("cvar_level", cvar_level)
    risk, scenarios = checked_risk(risk), as_scenarios(tree)
    table = open_table(data, weights, missing=missing)
    refuse_own_probabilities(problem, Table(scenarios.values, scenarios.probabilities))
    check_tree(problem, scenarios)
    posed = Tree.of(risk_averse(problem, risk), scenarios)
    steps_of(posed.steps, table.frame.columns.tolist())
    model = CompiledProblem(flattened(problem), table.frame)
    names = report_names(model, table.frame, report)
    stage, count = posed.evaluator.first_stage, posed.widths[0] - bool(risk)
    plan = follow(posed, _first_stage(posed, decision, count), table.frame) * stage.units
    plan = plan[:, np.array(stage.names) != THRESHOLD] / model.first_stage.units
    columns = report_columns(model, table.frame, np.nan_to_num(plan), names, count)
    if (stuck := np.isnan(plan).any(axis=1)).any():
        columns["cost"][stuck] = np.inf
        notice(
            f"In {stuck.sum():,} of {len(table):,} rows the plan came to a stage with no feasible "
            "decision, so they count as infeasible. Let a penalised slack variable absorb what "
            "lies outside the tree."
        )
    lost = np.isinf(columns["cost"])
    broken = _violations(problem, model, table.frame[lost], plan[lost], [count, *posed.widths[1:]])
    rows = assembled(columns, table.frame.index, names)
    return summarise(rows, stage.sign, table, confidence, cvar_level, broken)


def _first_stage(tree: Tree, decision: Mapping[str, float] | None, count: int) -> np.ndarray:
    """`count` leaves out CVaR's threshold, which is found for a decision that is given."""
    stage, width = tree.evaluator.first_stage, tree.widths[0]
    if decision is None:
        found = tree.solve(_GAP, Clock(), {})
        if found.point is None:
            raise no_solution(found.status, tree.form())
        return stage.rounded(found.point[0])[:width]
    units = np.broadcast_to(stage.units, len(stage.names))[:count]
    given = replace(stage, names=stage.names[:count], units=units).to_array([decision])
    if count == width:
        return given[0]
    frame, shares = tree.scenarios.values, tree.scenarios.probabilities
    whole = Subtrees(tree, compiler_for(tree, frame), frame, tree.nodes, shares)
    costs, plans = whole.solve(np.arange(len(frame))[None], given)
    if np.isinf(costs[0]):
        raise ModelError("The decision is infeasible on the tree. Leave it out, to solve for one.")
    return plans[0, 0, :width]


def _violations(
    problem: Problem,
    model: CompiledProblem,
    frame: pd.DataFrame,
    plan: np.ndarray,
    widths: list[int],
) -> Columns:
    """What the infeasible rows break, with the stages held that each of them got through."""
    broken: Columns = {}
    reached = (~np.isnan(plan)).sum(axis=1)
    for later, end in enumerate(np.cumsum(widths)):
        if (own := reached == end).any():
            partly = flattened(replace(problem, later_stages=problem.later_stages[:later]))
            held = CompiledProblem(partly, frame[own], model.scaling)
            for (stage, name), amounts in violation_columns(
                held, frame[own], plan[own, :end]
            ).items():
                key = SECOND if later else stage, name
                broken.setdefault(key, np.full(len(frame), np.nan))[own] = amounts
    return broken
