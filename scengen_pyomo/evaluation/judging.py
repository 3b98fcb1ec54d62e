"""From the sets that a comparison made to its figures on all rows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import measures
from ..data.blocks import margin_of_error
from ..data.table import Table
from ..program.recourse import RecourseEvaluator
from ..reduction.pools import Pool, decision_key
from ..support.tolerances import AGREEMENT_TOLERANCE, OBJECTIVE_TOLERANCE, SIZE_ALLOWANCE
from .baselines import exact_optimum, mean_value_decision, wait_and_see_cost
from .comparison import Choice, Comparison
from .runs import Made, Run


class _Evaluated:
    """Decisions with their costs in every row, and the best of them and of the scoring pool."""

    def __init__(
        self,
        evaluator: RecourseEvaluator,
        table: Table,
        truth: np.ndarray,
        found: Sequence[np.ndarray | None],
    ) -> None:
        pool = Pool(evaluator)
        pool.add(decision for decision in found if decision is not None)
        self._weights, self._stage = table.weights, evaluator.first_stage
        self._by_row = dict(zip(map(decision_key, pool.decisions), pool.costs.T, strict=True))
        means = table.weights @ pool.costs
        self.optimum = float(min(truth.min(), means.min(initial=np.inf)))
        best = pool.costs[:, np.argmin(means)] if pool.feasible.any() else truth.min()
        # Tolerances are shares of this size, so that the unit of money plays no part.
        # Gains and losses may cancel in the mean, and the best decision may cost nothing at all.
        self.size = float(
            np.sum(table.weights * np.abs(best)) + SIZE_ALLOWANCE * np.median(np.abs(truth))
        )

    def cost(self, decision: np.ndarray | None) -> float:
        if decision is None:
            return math.inf
        mean = float(self._weights @ self._by_row[decision_key(decision)])
        return mean if self.gain(mean, self.optimum) else self.optimum

    def gain(self, worse: float, better: float) -> float:
        return 0.0 if worse - better <= OBJECTIVE_TOLERANCE * self.size else worse - better

    def choice(self, made: Made) -> Choice:
        sign, cost = self._stage.sign, self.cost(made.decision)
        decision, margin = None, math.inf
        if made.decision is not None:
            decision = self._stage.to_dict(made.decision)
            if math.isfinite(cost):
                by_row = self._by_row[decision_key(made.decision)]
                margin = margin_of_error(by_row, self._weights, 0.975)
        return Choice(made.scenarios, sign * made.claims, decision, sign * cost + 0.0, margin)


def judged(
    evaluator: RecourseEvaluator,
    table: Table,
    truth: np.ndarray,
    runs: list[Run],
    made: list[list[Made]],
    count: int,
    settings: dict[str, str],
    folds: bool,
) -> Comparison:
    """`truth` is the pool's costs on all rows. A method's last `count` runs made its K sets."""
    program, sign = evaluator.program, evaluator.first_stage.sign
    groups: dict[tuple[str, int], list[tuple[Run, Made]]] = {}
    for run, sets in zip(runs, made, strict=True):
        for size, one in zip(run.sizes, sets, strict=True):
            groups.setdefault((run.label, size), []).append((run, one))
    exact, on_means = exact_optimum(program), mean_value_decision(program.problem, table)
    naive = None if on_means is None else evaluator.first_stage.to_array([on_means])[0]
    found = [one.decision for sets in made for one in sets]
    evaluated = _Evaluated(
        evaluator, table, truth, [exact.decision if exact else None, naive, *found]
    )
    optimum = evaluated.optimum
    rows = []
    for (label, size), group in groups.items():
        sets = [one for _, one in group[-count:]]
        full = [one for run, one in group if run.counts is None]
        claims, achieved = (
            [one.claims for one in sets],
            [evaluated.cost(one.decision) for one in sets],
        )
        figures = {
            "stability": measures.stability(claims),
            "out_of_sample_gap": measures.out_of_sample_gap(claims, truth),
            "optimality_gap": measures.optimality_gap(achieved, optimum),
            "tau": measures.kendall_tau(claims, truth),
            "full_error": measures.out_of_sample_gap([one.claims for one in full], truth),
            "full_gap": measures.optimality_gap(
                [evaluated.cost(f.decision) for f in full], optimum
            ),
            "infeasible": float(np.isinf(achieved).mean()),
            "seconds": full[0].seconds,
        }
        rows.append({"method": label, "size": size} | figures)
    proven = exact is not None and optimum - exact.bound <= AGREEMENT_TOLERANCE * evaluated.size
    naive_cost = math.nan if naive is None else evaluated.cost(naive)
    return Comparison(
        pd.DataFrame(rows),
        sign * optimum + 0.0,
        "exact" if proven else "best known",
        mean_value=sign * naive_cost + 0.0,
        vss=evaluated.gain(naive_cost, optimum),
        evpi=evaluated.gain(optimum, wait_and_see_cost(program)),
        settings=settings,
        _sign=sign,
        _data=table,
        _truth=sign * truth,
        _choices={key: evaluated.choice(group[0][1]) for key, group in groups.items()},
        _folds=folds,
    )
