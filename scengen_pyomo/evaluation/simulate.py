"""Out-of-sample simulation: a policy is run on each row, and sees it stage by stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.ef import leading_decision, solve_extensive
from ..algorithms.solve import checked_scenarios
from ..data.nodes import steps_of
from ..data.table import Missing
from ..files.opening import open_table
from ..model.problem import Problem, check_problem
from ..model.risk import RiskMeasure, checked_risk, risk_averse
from ..policies.policy import follow
from ..policies.rolling_horizon import RollingHorizon
from ..program.audit import audit_costs, audited
from ..program.diagnosis import no_solution
from ..program.reports import Columns, assembled, report_columns, report_names
from ..program.stochastic_program import StochasticProgram
from ..program.subtrees import solve_tree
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
    risk: RiskMeasure | None = None,
    weights: Any = None,
    missing: Missing = "error",
    confidence: float = 0.95,
    cvar_level: float = 0.95,
    report: Sequence[str] | None = None,
) -> Evaluation:
    """Run the tree's rolling-horizon policy on every row, and sum that up as `evaluate` does.

    At each later stage the model is solved again, with the earlier decisions fixed, the row's own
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
    risk, scenarios = checked_risk(risk), checked_scenarios(problem, tree)
    table = open_table(data, weights, missing=missing)

    def run(problem: Problem) -> Evaluation:
        clock, averse = Clock(), risk_averse(problem, risk)
        posed = StochasticProgram.of(averse, scenarios.values, scenarios.probabilities)
        steps_of(posed.steps, table.frame.columns.tolist())
        program = StochasticProgram.of(problem, table.frame)
        names = report_names(program, report)
        policy = RollingHorizon(posed, _first_decision(posed, decision))
        plan = follow(policy, table.frame)[:, posed.first_stage.is_users]
        columns = report_columns(program, np.nan_to_num(plan), names)
        stuck = np.isnan(plan).any(axis=1)
        audit_costs(program, plan, np.where(stuck, np.nan, columns["cost"]), clock)
        if stuck.any():
            columns["cost"][stuck] = np.inf
            notice(
                f"In {stuck.sum():,} of {len(table):,} rows the policy came to a stage with no "
                "feasible decision, so they count as infeasible. Let a penalised slack variable "
                "absorb what lies outside the tree."
            )
        lost = np.flatnonzero(np.isinf(columns["cost"]))
        broken, rows = (
            _violations(program.take(lost), plan[lost]),
            assembled(columns, table.frame.index, names),
        )
        return summarise(rows, program.first_stage.sign, table, confidence, cvar_level, broken)

    return audited(run, problem)


def _first_decision(tree: StochasticProgram, decision: Mapping[str, float] | None) -> np.ndarray:
    """The root's variables. For a decision that is given, a risk measure's threshold is found."""
    root = tree.first_stage.take(slice(tree.widths[0]))
    if decision is None:
        found = solve_extensive(tree, _GAP, audit=True)
        if found.point is None:
            raise no_solution(found.status, tree)
        return root.rounded(leading_decision(tree, found))
    given = root.take(root.is_users).to_array([decision])
    if root.is_users.all():
        return given[0]
    costs, plans = solve_tree(tree, given)
    if np.isinf(costs[0]):
        raise ModelError("The decision is infeasible on the tree. Leave it out, to solve for one.")
    return plans[0, 0, : tree.widths[0]]


def _violations(program: StochasticProgram, plan: np.ndarray) -> Columns:
    """What these infeasible rows break, with the stages fixed that each of them got through."""
    broken: Columns = {}
    problem, reached = program.problem, (~np.isnan(plan)).sum(axis=1)
    for later, end in enumerate(np.cumsum(program.widths)):
        if (own := reached == end).any():
            partly = replace(problem, later_stages=problem.later_stages[:later])
            found = violation_columns(
                StochasticProgram.of(partly, program.frame[own]), plan[own, :end]
            )
            for (stage, name), amounts in found.items():
                key = SECOND if later else stage, name
                broken.setdefault(key, np.full(len(program), np.nan))[own] = amounts
    return broken
