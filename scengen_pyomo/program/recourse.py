"""A problem and a table, ready to value many decisions.

Everything here is a cost: the objective times the model's sign, so less is always better and an
infeasible pair is inf. Costs are in the user's units, and decisions are `FirstStage`'s vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import distinct_rows, plain_rows, telling_rows
from ..model.problem import Problem
from ..model.standard_form import NotLinear
from ..support.errors import SolveError
from ..support.parallel import gathered, own_share
from ..support.runtime import in_processes, require_memory
from . import plain_path as pyomo_rows
from .closed_form import closed_form_costs, confirm
from .linear_rows import LinearRows
from .stochastic_program import CompiledProblem

_CONFIRMED_ROWS = 5


class RecourseEvaluator:
    """Values decisions in the rows of `frame`. Each distinct row is compiled once, when needed.

    With a communicator, its ranks share the rows, and all of them must make the same calls.
    """

    def __init__(self, model: CompiledProblem, frame: pd.DataFrame, comm: Any = None) -> None:
        self.model, self.frame, self._comm = model, frame, comm
        self.problem, self.first_stage = model.problem, model.first_stage

    @classmethod
    def of(cls, problem: Problem, frame: pd.DataFrame) -> RecourseEvaluator:
        return cls(CompiledProblem(problem, frame), frame)

    def costs(self, decisions: np.ndarray, *, confirmed: bool = False) -> np.ndarray:
        """Rows by decisions. `confirmed` says the closed form was checked on these decisions."""
        require_memory(
            16 * len(self.frame) * len(decisions),
            f"Valuing {len(decisions):,} decisions in {len(self.frame):,} rows",
            "Pass fewer decisions or rows at a time.",
        )
        decisions = self.first_stage.snapped(decisions)
        if self._comm is not None:
            own = self._own_rows
            part = own.costs(decisions) if len(own.frame) else np.empty((0, len(decisions)))
            return gathered(self._comm, part)
        if self.problem.closed_form is None or not len(decisions):
            return self._solved_costs(decisions)
        costs = closed_form_costs(self.problem, self.first_stage, decisions, self.frame)
        if not confirmed:
            rows, sample = self._sample
            # A closed form need not know the first stage's own constraints.
            doubtful = confirm(
                self.first_stage,
                costs[rows],
                sample._solved_costs(decisions),
                rows,
                self.model.unit,
            )
            if doubtful.any():
                costs[:, doubtful] = self._solved_costs(decisions[doubtful])
        return costs

    def bounds(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row, a lower bound on the least of cost(x) + prices . x, and the x that is least."""
        unit = self.model.unit
        if self.linear_rows is not None:
            bounds, points = self.linear_rows.bounds(prices / unit)
            return unit * bounds, points
        work = partial(_apply, partial(pyomo_rows.row_bound, self.model.scaled, self.first_stage))
        priced = list(zip(plain_rows(self.frame), prices / unit, strict=True))
        found = np.array(in_processes(work, priced, "bounding"))
        return unit * found[:, 0], found[:, 1:]

    def first_stage_costs(self) -> np.ndarray:
        """Rows by variables: their coefficients in the objective, or 0 if it is not linear."""
        if self.linear_rows is None:
            return np.zeros((len(self.frame), len(self.first_stage.names)))
        return self.model.unit * self.linear_rows.first_stage_costs()

    def take(self, rows: np.ndarray) -> RecourseEvaluator:
        """Rows that are compiled already are not built again."""
        part = RecourseEvaluator(self.model, self.frame.iloc[rows])
        whole, inverse = vars(self).get("_distinct") or (self, np.arange(len(self.frame)))
        if len(part.frame) and (compiled := vars(whole).get("linear_rows")) is not None:
            vars(part)["linear_rows"] = compiled.take(inverse[rows])
        return part

    def _solved_costs(self, decisions: np.ndarray) -> np.ndarray:
        if not len(decisions):
            return np.empty((len(self.frame), 0))
        evaluator, inverse = self._distinct
        if evaluator.linear_rows is not None:
            costs = evaluator.linear_rows.costs(decisions)
        else:
            work = partial(
                pyomo_rows.row_costs, self.model.scaled, self.first_stage, decisions=decisions
            )
            costs = np.array(in_processes(work, plain_rows(evaluator.frame), "evaluating"))
        if (costs == -np.inf).any():
            row = plain_rows(evaluator.frame.iloc[[np.argmin(costs.min(axis=1))]])[0]
            raise SolveError(
                f"The second stage is unbounded in the row {row}. "
                "Check the objective's sense and the variables' bounds."
            )
        return self.model.unit * (costs if evaluator is self else costs[inverse])

    @cached_property
    def _own_rows(self) -> RecourseEvaluator:
        return self.take(own_share(self._comm, len(self.frame)))

    @cached_property
    def _distinct(self) -> tuple[RecourseEvaluator, np.ndarray]:
        firsts, inverse = distinct_rows(self.frame)
        return self if len(firsts) == len(self.frame) else self.take(firsts), inverse

    @cached_property
    def _sample(self) -> tuple[np.ndarray, RecourseEvaluator]:
        rows = telling_rows(self.frame, _CONFIRMED_ROWS)
        return rows, self.take(rows)

    @cached_property
    def linear_rows(self) -> LinearRows | None:
        if not self.model.work.linear:
            return None
        try:
            return LinearRows(self.model.compiler.compile(self.frame))
        except NotLinear:
            return None


def _apply(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return function(*arguments)
