"""One method run on one table at several sizes: the unit of work of a comparison."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.ef import optimum
from ..data.table import Table
from ..generators.method import Method, Request
from ..model.problem import Problem, check_problem, refuse_averages, require_two_stages
from ..model.risk import RiskMeasure, risk_values
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..reduction.pools import decision_key
from ..scenarios import ScenarioSet
from ..support.errors import Notice
from ..support.output import caught_warnings


@dataclass(frozen=True, eq=False)
class Run:
    """`counts` says how many times each row counts in this run's data. None is once each."""

    label: str
    options: Method
    counts: np.ndarray | None
    sizes: Sequence[int]
    seed: int


@dataclass(frozen=True, eq=False)
class Made:
    """A set, the pool's mean costs on it, and its own best decision if it has one."""

    scenarios: ScenarioSet
    claims: np.ndarray
    decision: np.ndarray | None
    seconds: float


def refuse_later_stages(problem: Problem, what: str) -> None:
    """Evaluating a decision row by row would let the later stages see the future."""
    check_problem(problem)
    require_two_stages(problem, what, "Make a tree with generate, and judge it with simulate.")
    refuse_averages(problem, what)


def set_maker(
    program: StochasticProgram,
    table: Table,
    options: Method,
    seed: int,
    largest: int,
    barred: frozenset[bytes] = frozenset(),
) -> Callable[[int], ScenarioSet]:
    """From a size to a set, with whatever the sizes share prepared once."""
    request = Request(table, largest, model=program, barred=barred)
    make = options._maker(request, np.random.default_rng(seed))
    return lambda size: make(
        size, np.random.default_rng([seed, size] if options._needs_model else seed)
    )


def perform(
    program: StochasticProgram, risk: RiskMeasure | None, table: Table, pool: np.ndarray, run: Run
) -> list[Made]:
    """Make the run's sets, and solve each."""
    made = []
    part = table if run.counts is None else _counted(table, run.counts)
    # A resample may have fewer distinct rows than a size asks for. Then it is its own best set.
    most = len(part) if run.options._takes_rows else max(run.sizes)
    barred = frozenset(map(decision_key, pool))
    with caught_warnings(action="ignore", category=Notice):
        make = set_maker(
            program.with_risk(risk), part, run.options, run.seed, min(max(run.sizes), most), barred
        )
        for size in run.sizes:
            started = time.perf_counter()
            scenarios = make(min(size, most))
            seconds = time.perf_counter() - started
            reduced = program.on(scenarios.values, scenarios.probabilities)
            costs = RecourseEvaluator(reduced).costs(pool, confirmed=True)
            claims = risk_values(costs, reduced.probabilities, risk)
            decision = optimum(reduced.with_risk(risk)).decision
            decision = None if decision is None else decision[: program.widths[0]]
            made.append(Made(scenarios, claims, decision, seconds))
    return made


def _counted(table: Table, counts: np.ndarray) -> Table:
    """Repeats become weight, so that no row is evaluated twice."""
    return replace(table, weights=table.weights * counts).take(np.flatnonzero(counts))
