"""Out-of-sample simulation: a policy is run on each row, and sees it stage by stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.ef import leading_decision, solve_extensive
from ..algorithms.solution import Solution
from ..algorithms.solve import checked_scenarios
from ..data.table import Missing
from ..files.opening import open_table
from ..model.problem import Problem, check_problem
from ..model.risk import RiskMeasure, checked_risk, risk_averse, risk_weights
from ..model.stages import steps_for
from ..policies.policy import Policy
from ..policies.rolling_horizon import RollingHorizon
from ..policies.signature import check_fit, signature
from ..program.audit import audit_costs, audited
from ..program.diagnosis import no_solution
from ..program.reports import Columns, assembled, report_columns, report_names
from ..program.stochastic_program import StochasticProgram
from ..program.violations import SECOND, violation_columns
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.errors import ScengenError, check_fraction, notice
from ..support.output import restores_filters
from .evaluate import Evaluation, summarise

_GAP = 1e-6


@restores_filters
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
    """Evaluate a multistage policy on every path, deciding each stage from what is seen by then.

    A tree's policy is a rolling horizon. It solves the model again at each later stage, with the
    earlier decisions fixed, the path's own values for what has been seen, and the tree's for the
    rest.

    Args:
        problem: The `Problem`, with its `later_stages`.
        tree: A `Policy`, such as `solution.policy`, or a tree, as a `ScenarioSet` or a table of
            paths.
        data: The paths to simulate, one in each row, as a DataFrame, a `ScenarioSet` or a file's
            path.
        decision: A tree's first stage, as in `solution.decision`. By default it is solved for.
        risk: The risk measure that a tree decides by. The values are the model's own objective.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        confidence: The level of the confidence interval for the mean.
        cvar_level: The level of the CVaR that is reported. At 0.95 it is the mean of the worst 5%.
        report: The names of variables and expressions to give for each path, as in `evaluate`. Name
            the stages' variables to see what was decided.

    Returns:
        The objective on each path, with its mean, confidence interval and tail.

    Examples:
        With the problem `staged` and its `paths`, from the example of `Stage`:

        >>> policy = sg.solve(staged, paths).policy
        >>> unseen = pd.DataFrame({"forecast": [15, 35], "demand": [22, 38]})
        >>> sg.simulate(staged, policy, unseen).values.round().tolist()
        [30.0, 50.0]
    """
    check_problem(problem)
    check_fraction("confidence", confidence)
    check_fraction("cvar_level", cvar_level)
    if isinstance(tree, Solution):
        raise ScengenError("simulate takes a policy or a tree. Give it solution.policy.")
    if isinstance(tree, Policy):
        # The risk that the policy was made with may be stated again.
        same = risk_weights(checked_risk(risk)) == risk_weights(tree._risk)
        _check_policy(tree, problem, decision=decision, risk=None if same else risk)
    else:
        risk, tree = checked_risk(risk), checked_scenarios(problem, tree)
    table = open_table(data, weights, missing=missing)

    def run(problem: Problem) -> Evaluation:
        clock = Clock()
        steps_for(problem, table.frame)
        program = StochasticProgram.of(problem, table.frame)
        names = report_names(program, report)
        policy = tree if isinstance(tree, Policy) else _tree_policy(problem, tree, risk, decision)
        plan = policy._follow(table.frame)
        columns = report_columns(program, np.nan_to_num(plan), names)
        stuck = np.isnan(plan).any(axis=1)
        audit_costs(program, plan, np.where(stuck, np.nan, columns["cost"]), clock)
        if stuck.any():
            columns["cost"][stuck] = np.inf
            notice(
                f"In {stuck.sum():,} of {len(table):,} rows the policy came to a stage with no "
                "feasible decision, so they count as infeasible. Let a penalised slack variable "
                "absorb what lies outside the paths that it was made from."
            )
        lost = np.flatnonzero(np.isinf(columns["cost"]))
        broken, rows = (
            _violations(program.take(lost), plan[lost]),
            assembled(columns, table.frame.index, names),
        )
        return summarise(rows, program.first_stage.sign, table, confidence, cvar_level, broken)

    return audited(run, problem)


def _tree_policy(
    problem: Problem,
    tree: ScenarioSet,
    risk: RiskMeasure | None,
    decision: Mapping[str, float] | None,
) -> Policy:
    """Without a `decision`, the tree is solved for its first stage."""
    if decision is not None:
        return RollingHorizon.of(problem, risk, tree, decision)
    program = StochasticProgram.of(risk_averse(problem, risk), tree.values, tree.probabilities)
    found = solve_extensive(program, _GAP, audit=True)
    if found.point is None:
        raise no_solution(found.status, program)
    root = program.first_stage.take(slice(program.widths[0]))
    return RollingHorizon.of(problem, risk, tree, root.rounded(leading_decision(program, found)))


def _check_policy(policy: Policy, problem: Problem, **arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ScengenError(f"A policy has its own {name}. Leave {name}= out, or give a tree.")
    if problem is not policy._problem:
        check_fit(signature(policy._problem, policy._frame), problem, policy._frame)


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
