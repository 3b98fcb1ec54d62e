"""Asking for accuracy in place of a count, and bounding the gap on rows held out.

The bound is the averaged two-replication procedure of Bayraksan and Morton (2006), with a
standard error by blocks of consecutive rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import measures
from ..algorithms.ef import optimum
from ..algorithms.solution import Solution
from ..algorithms.solve import solve
from ..data.blocks import block_length, deal_folds, margin_of_error
from ..data.features import row_features
from ..data.table import Kinds, Missing, Table
from ..files.opening import open_table
from ..generators.method import Method
from ..model.one_call import one_call
from ..model.problem import Problem, refuse_own_probabilities
from ..model.risk import (
    RiskMeasure,
    checked_risk,
    risk_terms,
    risk_values,
    risk_weights,
    value_at_risk,
)
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..reduction.methods import as_method
from ..scenarios import ScenarioSet
from ..support.display import Summary, percent
from ..support.errors import Notice, check_count, check_fraction, notice
from ..support.output import caught_warnings, restores_filters
from ..support.runtime import progress
from ..support.tolerances import OBJECTIVE_TOLERANCE
from .baselines import affordable, exact_optimum
from .runs import refuse_later_stages, set_maker

_SIZES = (1, 2, 3, 5, 8, 12, 18, 25, 40, 60, 100)
# Shares of the target that the gap on the training rows may take, for the two sets to be tested.
_LOOSE, _TIGHT = 0.5, 0.1
_FEWEST_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Summary):
    """The result of `solve_to_gap`: a decision, with a statistical bound on its optimality gap.

    Attributes:
        scenarios: The set, made from the rows that were not held out.
        solution: The solution on that set.
        gap: The relative optimality gap, as estimated on the held-out rows. It errs upwards.
        gap_bound: With probability `confidence`, the true gap is no more than this. inf if the rows
            are too few, or if the decision is infeasible in any row.
        confidence: The probability with which `gap_bound` holds.
        target: The gap that was asked for.
        held_out_rows: How many rows the gap rests on.
    """

    scenarios: ScenarioSet
    solution: Solution
    gap: float
    gap_bound: float
    confidence: float
    target: float
    held_out_rows: int

    @property
    def met(self) -> bool:
        """Whether the data supports the claim that the gap is within the target."""
        return self.gap_bound <= self.target

    def _verdict(self) -> str:
        if self.met:
            return f"{percent(self.target)} is met"
        return f"the data cannot support a claim of {percent(self.target)}"

    def _gap_facts(self) -> dict[str, str]:
        return {
            "gap on held-out rows": f"{percent(self.gap)} ({self.held_out_rows:,} rows)",
            f"{percent(self.confidence)} bound on the gap": percent(self.gap_bound),
            "target": self._verdict(),
        }

    def _facts(self) -> dict[str, str]:
        return {"scenarios": str(len(self.scenarios))} | self._gap_facts() | self.solution._facts()


@dataclass(frozen=True, eq=False)
class _Candidate:
    scenarios: ScenarioSet
    solution: Solution
    decision: np.ndarray
    cost: float  # On the training rows, as is the risk measure's threshold.
    threshold: float | None


@restores_filters
def solve_to_gap(
    problem: Problem,
    data: Any,
    target: float,
    method: str | Method = "selection",
    *,
    confidence: float = 0.95,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
    risk: RiskMeasure | None = None,
) -> Certificate:
    """Solve on as few scenarios as it takes to bound the optimality gap by a target.

    Half of the rows, in blocks, make the scenarios and choose their number. The other half only
    bound the gap to the true optimum. If the bound misses the target, a notice says why and `met`
    is False.

    Args:
        problem: The `Problem`, which must have two stages.
        data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
            `ScenarioSet` or a file's path.
        target: The relative optimality gap to reach. 0.01 is 1%.
        method: How to make the scenarios. It is a name or an options object, as in `generate`.
        confidence: The probability with which the bound on the gap holds.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        kinds: The kinds of some columns, by name: "flag", "integer", "ordered", "label",
            "continuous", "constant", or a list of labels in order. The other columns' kinds are
            inferred.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        risk: A risk measure, in which the gap is then measured. `WorstCase()` gets an estimate of
            its gap and no bound, since no sample bounds the worst that may come.

    Returns:
        The scenarios, the solution, and the bound on its gap.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> history = days.sample(200, replace=True, random_state=0, ignore_index=True)
        >>> sg.solve_to_gap(problem, history, target=0.1).met
        True
    """
    refuse_later_stages(problem, "solve_to_gap (--target-gap)")
    check_fraction("The target gap", target)
    check_fraction("confidence", confidence)
    check_count("seed", seed, least=0)
    options, table = as_method(method), open_table(data, weights, kinds, missing)
    with one_call(problem) as problem:
        refuse_own_probabilities(problem, table)
        program = StochasticProgram.of(problem, table.frame)
        return _certified(program, checked_risk(risk), table, options, target, confidence, seed)


def _certified(
    program: StochasticProgram,
    risk: RiskMeasure | None,
    table: Table,
    options: Method,
    target: float,
    confidence: float,
    seed: int,
) -> Certificate:
    if len(table) < _FEWEST_ROWS:
        last = _candidates(program, risk, table, options, target, seed)[-1]
        notice(
            f"The data cannot support a claim about the gap: it has {len(table)} rows, and "
            f"holding some out takes at least {_FEWEST_ROWS}. All were used for the decision."
        )
        return Certificate(last.scenarios, last.solution, math.inf, math.inf, confidence, target, 0)
    halves = deal_folds(len(table), 2, _memory(table), np.random.default_rng([seed, 1]))
    training, held_out = map(table.take, halves)
    candidates = _candidates(program, risk, training, options, target, seed)
    evaluator, rivals = (
        RecourseEvaluator(program.on(held_out.frame)),
        _rival_costs(program.with_risk(risk), held_out),
    )
    # The candidates were fixed without the held-out rows, so they can share the risk equally.
    worst = risk_weights(risk).is_worst_case
    level = 1 - (1 - confidence) / len(candidates)
    for candidate in candidates:
        costs = evaluator.costs(candidate.decision[None])[:, 0]
        # The threshold is part of the decision, so it comes from the training rows.
        terms = risk_terms(costs, held_out.weights, risk, None if worst else candidate.threshold)
        gap, bound = _gap_and_bound(terms, rivals, held_out.weights, level)
        bound = math.inf if worst else bound
        if math.isinf(candidate.cost):
            gap = bound = math.inf
        if bound <= target:
            break
    certificate = Certificate(
        candidate.scenarios, candidate.solution, gap, bound, confidence, target, len(held_out)
    )
    if worst:
        notice(
            "No sample bounds the worst case that may come, so the gap has no bound. On the "
            f"held-out rows it is {percent(gap)}. CVaR with mean_weight=0 can be certified."
        )
    elif not certificate.met:
        notice(_shortfall(certificate, math.isinf(candidate.cost + costs.max())))
    return certificate


def _memory(table: Table) -> int:
    """A block length that suits the column with the longest memory."""
    features = row_features(table, np.arange(len(table)))[:, :50]
    return max(map(block_length, features.T), default=1)


def _candidates(
    program: StochasticProgram,
    risk: RiskMeasure | None,
    table: Table,
    options: Method,
    target: float,
    seed: int,
) -> list[_Candidate]:
    """The smallest set that comes close on these rows, and the smallest that comes very close."""
    sizes = sorted({min(size, len(table)) for size in _SIZES})
    sizes = [size for size in sizes if size <= 5 or affordable(program, size)]
    program = program.on(table.frame, table.weights)
    evaluator, exact = RecourseEvaluator(program), exact_optimum(program.with_risk(risk))
    tried: list[_Candidate] = []

    def within(share: float) -> list[_Candidate]:
        best = min(exact.cost if exact else math.inf, *(c.cost for c in tried))
        return [c for c in tried if measures.optimality_gap(c.cost, best) <= share * target]

    with caught_warnings(action="ignore", category=Notice):
        make = set_maker(program.with_risk(risk), table, options, seed, sizes[-1])
        for size in progress("trying sizes", sizes):
            scenarios = make(size)
            solution = solve(program.problem, scenarios, risk=risk)
            decision = program.first_stage.to_array([solution.decision])
            costs = evaluator.costs(decision)
            cost = float(risk_values(costs, table.weights, risk)[0])
            threshold = None if risk is None else value_at_risk(costs[:, 0], table.weights, risk)
            tried.append(_Candidate(scenarios, solution, decision[0], cost, threshold))
            # With no optimum to go by, it takes three sizes that agree.
            if len(within(_TIGHT)) >= (1 if exact else 3):
                break
    best = min(reversed(tried), key=lambda candidate: candidate.cost)
    return list(dict.fromkeys((within(share) or [best])[0] for share in (_LOOSE, _TIGHT)))


def _rival_costs(program: StochasticProgram, table: Table) -> np.ndarray:
    """Each row's cost under the optimum of its own part of the rows, less any unproven slack."""
    parts = 2
    while parts < len(table) and not affordable(program, len(table) // parts):
        parts *= 2
    costs = np.empty(len(table))
    for rows in np.array_split(np.arange(len(table)), min(parts, len(table))):
        part = table.take(rows)
        own_rows = program.on(part.frame, part.weights)
        found = exact_optimum(own_rows) or optimum(own_rows)
        if found.decision is None:
            return np.full(len(table), -np.inf)
        own = RecourseEvaluator(own_rows).costs(found.decision[None])[:, 0]
        costs[rows] = own - max(part.weights @ own - found.bound, 0)
    return costs


def _gap_and_bound(
    costs: np.ndarray, rivals: np.ndarray, weights: np.ndarray, level: float
) -> tuple[float, float]:
    if not (np.isfinite(costs).all() and np.isfinite(rivals).all()):
        return math.inf, math.inf
    excess, mean = costs - rivals, float(weights @ costs)
    size = abs(mean)
    if np.abs(excess).max() <= OBJECTIVE_TOLERANCE * np.abs(costs).max():
        return 0.0, 0.0
    if not size:
        return math.inf, math.inf
    gap = max(float(weights @ excess), 0) / size
    # The divisor is an estimate too (the delta method).
    return gap, gap + margin_of_error(excess - gap * np.sign(mean) * costs, weights, level) / size


def _shortfall(certificate: Certificate, infeasible: bool) -> str:
    claim = f"The data cannot support a gap of {percent(certificate.target)}"
    if infeasible:
        return (
            f"{claim}: the decision is infeasible in some rows. Use the selection method, or let "
            "a penalised slack variable absorb extreme rows."
        )
    return (
        f"{claim}: its {certificate.held_out_rows:,} held-out rows bound it only to "
        f"{percent(certificate.gap_bound)}. That takes more rows, or a looser target."
    )
