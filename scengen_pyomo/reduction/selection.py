"""The `selection` method: real rows, matched over a pool that grows with their own optima."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..algorithms.ef import optimum
from ..generators.matching import Verdict, select
from ..generators.method import Method, Request, SetMaker
from ..scenarios import ScenarioSet
from ..support.errors import check_amount, check_count
from .averages import maker_for_averages
from .pools import Pool, blends_around, decision_key
from .training import Decisions, Limits, Trained, refuse_pool, train

# The feedback's budget: rough seconds as in `WorkEstimate`, or else so many times its first round.
_FEEDBACK_SECONDS, _FIRST_ROUNDS = 2.5, 2.5
_SLOWEST_ROUND = 5.0
_NEIGHBOURS_SHARE, _MOST_NEIGHBOURS = 0.25, 40
_ROWS_AT_A_TIME = 5_000


@dataclass(frozen=True, kw_only=True)
class Selection(Method):
    """Problem-driven scenario reduction, which selects real rows and sets their probabilities.

    They are chosen so that a pool of decisions costs the same on them as on all rows.

    Attributes:
        name: "selection", which may be given in place of this object.
        pool: The decisions whose costs to match, as dicts like `Solution.decision`. By default they
            come from the problem.
        rounds: The most times to solve on a selection, add that optimum to the pool and select
            again. 0 turns this feedback off.
        max_solves: The budget. Evaluating one decision in one row is one solve, and optimising over
            k rows is k. By default it follows from the model's size and kind.
        time_limit: Seconds after which no further work is started. The result may then differ from
            run to run.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> three = sg.generate(days, 3, sg.Selection(rounds=4), problem=problem)
        >>> sg.solve(problem, three).decision
        {'order': 40.0}
    """

    name: ClassVar[str] = "selection"
    _needs_model: ClassVar[bool] = True
    _takes_rows: ClassVar[bool] = True
    pool: Decisions | None = None
    rounds: int = 24
    max_solves: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds, least=0)
        if self.max_solves is not None:
            check_count("max_solves", self.max_solves)
        if self.time_limit is not None:
            check_amount("time_limit", self.time_limit)

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        table, costs = request.table, request.costs
        if costs is None and request.model.averages and self.pool is None:
            return maker_for_averages(request, rng)
        if costs is None:
            limits = Limits(self.rounds, self.max_solves, self.time_limit)
            trained = train(request, self.pool, limits, rng)
            return lambda size, rng: select_with_feedback(trained, size, rng).scenarios
        refuse_pool(self.pool)
        starts = range(0, len(table), _ROWS_AT_A_TIME)
        matrix = np.vstack([costs(table.frame.iloc[at : at + _ROWS_AT_A_TIME]) for at in starts])
        return lambda size, rng: select(table, size, matrix, request.pinned, rng)


def _too_slow_for_feedback(trained: Trained, size: int) -> bool:
    """Never where rows rule decisions out, since only the feedback finds the last of those rows."""
    pool, work = trained.pool, trained.pool.evaluator.program.work
    return (
        pool.slowness * work.to_optimise(size, quick=True) > _SLOWEST_ROUND
        and trained.own_pool
        and trained.budget.solves == trained.budget.deadline == math.inf
        and bool(pool.feasible.all())
        and pool.evaluator.program.closed_form is None
        and pool.evaluator.program.batches is not None
        and bool(np.isfinite(trained.with_relaxed_outcomes).all())
    )


class Selected(NamedTuple):
    """`cost` is that of the feedback's best decision on the fitted rows, or NaN if it had none.

    `least_cost` also counts the pool's decisions.
    """

    scenarios: ScenarioSet
    cost: float = math.nan
    least_cost: float = math.nan


def select_with_feedback(trained: Trained, size: int, rng: np.random.Generator) -> Selected:
    """Select rows, solve on them, add that decision to the pool, and select again."""
    pool, budget, evaluator = trained.pool, trained.budget, trained.pool.evaluator
    if _too_slow_for_feedback(trained, size):
        outcomes = trained.with_relaxed_outcomes
        return Selected(select(trained.table, size, outcomes, trained.pinned, rng))
    known: dict[bytes, np.ndarray] = {}
    spent: list[float] = []
    weights, limits = trained.table.weights, trained.limits
    program = evaluator.program
    evaluating = len(program) * program.pair_seconds

    def feedback(rows: np.ndarray, probabilities: np.ndarray) -> Verdict | None:
        allowed = limits.effort * _FEEDBACK_SECONDS
        allowed = max(allowed, _FIRST_ROUNDS * spent[0]) if spent else math.inf
        left = allowed - sum(spent)
        if (spent and left < spent[0]) or not budget.spend(len(rows)):
            return None
        most = left if spent else None
        found = optimum(program.take(rows, probabilities), quick=True, most_work=most)
        if found.decision is None:
            return None
        spent.append(found.work)
        if (key := decision_key(found.decision)) not in known:
            if not budget.spend(len(program)):
                return None
            known[key] = evaluator.costs(found.decision[None])[:, 0]
            spent[-1] += evaluating
        to_fit = known[key][:, None] if key not in pool.barred else pool.costs[:, :0]
        if len(spent) == 1 and trained.own_pool and len(pool.decisions) < _MOST_NEIGHBOURS:
            # A slow model's pool is small and rough, so it gains decisions near this good one.
            count = min(int(_NEIGHBOURS_SHARE * spent[0] / evaluating), _MOST_NEIGHBOURS)
            near = Pool(evaluator, pool.barred | pool.keys, budget)
            near.add(
                blends_around(near, pool.decisions, found.decision[None], 2 * count, rng), count
            )
            to_fit = np.hstack([to_fit, near.costs])
            spent.append(evaluating * len(near.decisions))
        return Verdict(known[key], to_fit)

    chosen = select(trained.table, size, pool.costs, trained.pinned, rng, feedback, limits.rounds)
    cost = min((float(weights @ costs) for costs in known.values()), default=math.nan)
    return Selected(chosen, cost, float((weights @ pool.costs).min(initial=cost)))
