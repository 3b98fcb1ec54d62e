"""Out-of-sample evaluation: a decision's objective in every row."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.blocks import margin_of_error
from ..data.table import Missing, Table, as_frame, as_table, split_weights
from ..files.decisions import read_decision
from ..files.opening import open_table, opened
from ..model.first_stage import FirstStage
from ..model.one_call import one_call
from ..model.problem import (
    Problem,
    check_problem,
    refuse_averages,
    refuse_own_probabilities,
    require_two_stages,
)
from ..model.risk import tail_mean
from ..program.audit import audit_costs, audited
from ..program.recourse import RecourseEvaluator
from ..program.reports import Columns, RowReports, assembled, report_columns, report_names
from ..program.stochastic_program import StochasticProgram
from ..program.violations import FIRST, violation_columns
from ..support.clock import Clock
from ..support.display import Summary, number, percent
from ..support.errors import check_fraction, listing, notice
from ..support.output import restores_filters
from ..support.parallel import ALONE, Workers, world
from ..support.tolerances import STEP_TOLERANCE
from .levels import Levels, columns_and_levels, level_facts

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summary):
    """The result of `evaluate` or `simulate`: a decision's objective on all rows.

    Values are in the model's own sense. An infeasible row has the worst possible value, which is
    inf when minimising and -inf when maximising. The mean is then infinite too.

    Attributes:
        mean: The weighted mean objective.
        interval: A confidence interval for the mean of the process behind the rows.
        confidence: That interval's level.
        quantiles: The 5, 25, 50, 75 and 95% quantiles of the objective, by level.
        cvar: The mean of the worst 1 - `cvar_level` of the rows.
        cvar_level: That CVaR's level.
        infeasible_rows: How many rows the decision is infeasible in.
        infeasible_share: Their total weight.
        values: The objective in each row, except those of weight zero and those dropped.
        first_stage_cost: The mean of the objective's terms in first-stage variables alone.
        recourse_cost: The mean of the rest. The two add up to `mean`.
        report: What `report=` asked for: a row for each row, and a column for each entry, by its
            Pyomo name. A constraint gives its dual. NaN in an infeasible row.
        violations: A row for each infeasible row, and a column for each constraint or bound that
            is broken, with the amount.
        broken_rules: The columns of `violations` that belong to the first stage.
        averages: For each constraint of `on_average`, the mean of its body over the feasible rows.
        average_intervals: A confidence interval for each of those.
        average_limits: The means of each one's lower and upper sides.
        unmet: The names of those that the decision cannot meet. Their averages are then the best
            that it can reach.
    """

    mean: float
    interval: tuple[float, float]
    confidence: float
    quantiles: dict[float, float]
    cvar: float
    cvar_level: float
    infeasible_rows: int
    infeasible_share: float
    values: np.ndarray
    first_stage_cost: float = math.nan
    recourse_cost: float = math.nan
    report: pd.DataFrame | None = None
    violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    broken_rules: tuple[str, ...] = ()
    averages: dict[str, float] = field(default_factory=dict)
    average_intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    average_limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    unmet: tuple[str, ...] = ()

    def _facts(self, place: Callable[[Any], str] = "index {}".format) -> dict[str, str]:
        facts = {
            "mean": number(self.mean),
            f"{percent(self.confidence)} interval": " to ".join(map(number, self.interval)),
            "5%, 50%, 95%": ", ".join(number(self.quantiles[level]) for level in _QUANTILES[::2]),
            f"mean of worst {percent(1 - self.cvar_level)}": number(self.cvar),
        }
        if math.isfinite(self.recourse_cost):
            facts["first stage, recourse"] = (
                f"{number(self.first_stage_cost)}, {number(self.recourse_cost)}"
            )
        if self.infeasible_rows:
            share = percent(self.infeasible_share)
            facts["infeasible"] = (
                f"in {self.infeasible_rows:,} of {len(self.values):,} rows ({share})"
            )
        return facts | level_facts(self) | self._violation_facts(place)

    def _violation_facts(self, place: Callable[[Any], str]) -> dict[str, str]:
        facts, counts = {}, (self.violations > 0).sum().sort_values(ascending=False, kind="stable")
        for name, count in counts.head(_MOST_SHOWN).items():
            amounts = self.violations[name]
            where = place(amounts.idxmax())
            if count == len(self.values) and amounts.nunique() == 1:
                text = f"by {number(amounts.max())}"
            elif count == 1:
                text = f"by {number(amounts.max())} at {where}"
            else:
                text = f"in {count:,} rows, by up to {number(amounts.max())} at {where}"
            facts[f"breaks {name}"] = text + " (a first-stage constraint)" * (
                name in self.broken_rules
            )
        rest = len(counts) - _MOST_SHOWN
        return facts | ({"...": f"and {rest:,} more"} if rest > 0 else {})


def refuse_anticipation(problem: Problem, what: str) -> None:
    check_problem(problem)
    require_two_stages(
        problem,
        what,
        "With only the first stage fixed, each row would be solved with perfect information. "
        "Use simulate(problem, tree, data), or scengen solve with -n as in 4,3,3.",
    )


@restores_filters
def outcomes(
    problem: Problem,
    decisions: Iterable[Mapping[str, float]],
    data: Any,
    *,
    missing: Missing = "error",
    mpi: bool = False,
) -> np.ndarray:
    """Compute the objective of several first-stage decisions in every row.

    Args:
        problem: The model, as a `Problem`.
        decisions: The decisions, as dicts like `Solution.decision`.
        data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
            `ScenarioSet` or a file's path.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        mpi: Share the work among the ranks of `mpiexec`. Every rank must then make the call. Rank
            0's data is used, and each rank gets the whole result.

    Returns:
        An array of rows by decisions. Where a decision is infeasible it has inf when minimising,
            and -inf when maximising.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> sg.outcomes(problem, [{"order": 10}, {"order": 20}], days[:2]).tolist()
        [[10.0, 20.0], [50.0, 20.0]]
    """
    refuse_anticipation(problem, "outcomes")
    refuse_averages(problem, "outcomes")
    workers = world() if mpi else ALONE
    with workers.all_or_none(), one_call(problem) as problem:
        inputs = None
        if workers.is_root:  # Rows of weight zero are evaluated too.
            frame = split_weights(as_frame(opened(data)), None)[0]
            inputs = as_table(frame, missing=missing).frame, decisions
        frame, decisions = workers.from_root(inputs)
        evaluator = RecourseEvaluator(StochasticProgram.of(problem, frame), workers)
        stage = evaluator.first_stage
        return stage.sign * evaluator.costs(stage.to_array(decisions)) + 0.0


@restores_filters
def evaluate(
    problem: Problem,
    decision: Mapping[str, float] | str | os.PathLike[str],
    data: Any,
    *,
    weights: Any = None,
    missing: Missing = "error",
    confidence: float = 0.95,
    cvar_level: float = 0.95,
    mpi: bool = False,
    report: Sequence[str] | None = None,
) -> Evaluation:
    """Evaluate a first-stage decision on every row, by solving each row's second stage.

    The confidence interval takes the rows as a sample in time order, and allows for serial
    dependence. Under `on_average` the rows' second stages share each allowance at least cost. The
    answer is audited on a few rows against the model's own `build`.

    Args:
        problem: The model, as a `Problem`.
        decision: The first-stage values by name, as in `Solution.decision`, or a decision file's
            path.
        data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
            `ScenarioSet` or a file's path.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        confidence: The level of the confidence interval for the mean.
        cvar_level: The level of the CVaR that is reported. At 0.95 it is the mean of the worst 5%.
        mpi: Share the work among the ranks of `mpiexec`. Every rank must then make the call. Rank
            0's data is used, and each rank gets the whole result.
        report: The names of variables, expressions and constraints to give for each row. A
            constraint gives its dual, with Pyomo's sign: how the objective moves as its constant
            side rises.

    Returns:
        The objective in each row, with its mean, confidence interval and tail.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> found = sg.evaluate(problem, {"order": 30}, days, report=["short"])
        >>> round(found.mean), found.report["short"].tolist()
        (54, [0.0, 0.0, 0.0, 10.0, 20.0])
    """
    refuse_anticipation(problem, "evaluate")
    check_fraction("confidence", confidence)
    check_fraction("cvar_level", cvar_level)
    workers = world() if mpi else ALONE
    with workers.all_or_none(), one_call(problem) as problem:
        table = open_table(data, weights, missing=missing) if workers.is_root else None
        if problem.on_average:  # Its rows are solved together, so the root does it alone.
            job = partial(_evaluated_rows, table, decision, report, ALONE)
            evaluated = workers.from_root(audited(job, problem) if workers.is_root else None)
        else:
            evaluated = audited(partial(_evaluated_rows, table, decision, report, workers), problem)
    table, stage, vector, rows, broken, levels = evaluated
    found = summarise(rows, stage.sign, table, confidence, cvar_level, broken)
    if levels is not None:
        levels.tell()
        found = replace(
            found,
            averages=levels.means(),
            average_intervals=levels.intervals(confidence),
            average_limits=levels.limits,
            unmet=levels.unmet,
        )
    if np.isinf(rows.costs).all() and (outside := stage.outside_domain(vector)):
        notice(f"The decision breaks the bounds, or the integrality, of {listing(outside)}.")
    elif names := found.broken_rules:
        what = "constraints" if len(names) > 1 else "constraint"
        notice(f"The decision breaks the first-stage {what} {listing(names)}.")
    return found


def _evaluated_rows(
    table: Any, decision: Any, report: Any, workers: Workers, problem: Problem
) -> tuple[Table, FirstStage, np.ndarray, RowReports, Columns, Levels | None]:
    """Only the root has the table, and it alone checks the inputs, so that an error shows once."""
    clock, inputs = Clock(), None
    if workers.is_root:
        refuse_own_probabilities(problem, table)
        program = StochasticProgram.of(problem, table.frame, table.weights, keeps_averages=True)
        if isinstance(decision, str | os.PathLike):
            decision = read_decision(decision, program.first_stage.names)
        inputs = table, program.first_stage.to_array([decision]), report_names(program, report)
    table, plan, names = workers.from_root(inputs)
    program = program if workers.is_root else StochasticProgram.of(problem, table.frame)
    snapped, levels = program.first_stage.snapped(plan), None
    if program.averages:
        columns, levels = columns_and_levels(program, snapped, names, clock)
    else:
        columns = report_columns(program, plan, names, workers)
        audit_costs(program, snapped, columns["cost"], clock, workers)
    infeasible = np.flatnonzero(np.isinf(columns["cost"]))
    broken = violation_columns(program.take(infeasible), plan, workers) if len(infeasible) else {}
    rows = assembled(columns, table.frame.index, names)
    return table, program.first_stage, plan[0], rows, broken, levels


def summarise(
    rows: RowReports,
    sign: int,
    table: Table,
    confidence: float,
    cvar_level: float,
    broken: Columns | None = None,
) -> Evaluation:
    """`broken` are the `violation_columns` of the infeasible rows."""
    costs = rows.costs
    values, weights, infeasible = sign * costs + 0.0, table.weights, np.isinf(costs)
    mean = float(weights @ values)
    margin = 0.0 if infeasible.any() else margin_of_error(values, weights, (1 + confidence) / 2)
    order = np.argsort(values)
    reached = np.searchsorted(np.cumsum(weights[order])[:-1], np.array(_QUANTILES) - STEP_TOLERANCE)
    first = sign * float(weights @ rows.first_stage_costs) + 0.0
    amounts: Columns = {}
    for (_, name), column in (broken or {}).items():
        amounts[name] = np.nan_to_num(column) + amounts.get(name, 0)
    return Evaluation(
        mean=mean,
        interval=(mean - margin, mean + margin),
        confidence=confidence,
        quantiles=dict(zip(_QUANTILES, values[order[reached]].tolist(), strict=True)),
        cvar=sign * tail_mean(costs, weights, 1 - cvar_level),
        cvar_level=cvar_level,
        infeasible_rows=int(infeasible.sum()),
        infeasible_share=float(weights[infeasible].sum()),
        values=values,
        first_stage_cost=first,
        recourse_cost=mean - first,
        report=rows.table,
        violations=pd.DataFrame(amounts, table.frame.index[infeasible]),
        broken_rules=tuple(name for name in amounts if (FIRST, name) in (broken or {})),
    )
