"""What holds for a problem on any rows: its first stage, its traces, and the work it takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.table import plain_rows, telling_rows
from ..lp.scaling import Scaling, find_scaling
from ..model.compiler import Compiler
from ..model.problem import Problem, check_problem
from ..model.source import RowModel, build, first_stage_of
from ..model.standard_form import NotLinear, extract
from ..model.tracing import is_trusted
from .linear_rows import pair_seconds

_SCALING_ROWS = 4
_EXACT_SECONDS = 0.1


@dataclass(frozen=True)
class WorkEstimate:
    """Rough seconds from the model's shape, never from a clock, so that budgets repeat."""

    per_pair: float
    per_build: float
    size: int
    integer_first: bool
    integer_recourse: bool
    linear: bool

    def needs_relaxing(self, rows: int) -> bool:
        """A relaxed second stage may mislead, as with a fixed charge, so it must save real time."""
        return not self.integer_recourse or self.to_optimise(rows) > _EXACT_SECONDS

    def to_optimise(self, rows: int, *, quick: bool = False) -> float:
        """For the extensive form of this many rows."""
        size = rows * self.size
        if not self.linear:
            return 0.02 + 2e-4 * size
        if self.integer_recourse and not quick:
            return 0.01 + 1e-5 * size**1.5
        return 0.01 + 3e-7 * size**1.4 if self.integer_first else 3e-3 + 1e-7 * size**1.3


class CompiledProblem:
    """What holds for a problem on any rows like those of `frame`.

    Solvers get `scaled`, the problem in their units. Its costs times `unit` are the user's.
    """

    def __init__(
        self, problem: Problem, frame: pd.DataFrame, scaling: Scaling | None = None
    ) -> None:
        check_problem(problem)
        self.problem, self._frame = problem, frame
        rows = plain_rows(frame.iloc[telling_rows(frame, _SCALING_ROWS)[:_SCALING_ROWS]])
        built = build(problem, rows[0])
        if scaling is None:
            stage, others = first_stage_of(built), () if is_trusted(problem) else rows[1:]
            scaling = find_scaling([built, *(build(problem, row, stage) for row in others)])
        self.scaling, self.unit, self.scaled = scaling, scaling.objective, scaling.applied(problem)
        if self.scaled is not problem:
            built = build(self.scaled, rows[0])
        units = np.array([scaling.of(variable) for variable in built.first])
        self.first_stage = replace(first_stage_of(built), units=units)
        self.work = _estimate(built)

    @cached_property
    def compiler(self) -> Compiler:
        return Compiler(self.scaled, self.first_stage, self._frame)

    def new_row_seconds(self, decisions: int) -> float:
        """Roughly what it takes to value the decisions in a row not seen before."""
        if self.problem.closed_form is not None:
            return 1e-8 * decisions
        traced = self.work.linear and self.compiler.traced
        return self.work.per_pair * decisions + (0 if traced else self.work.per_build)


def _estimate(built: RowModel) -> WorkEstimate:
    whole = any(variable.is_integer() for variable in built.first)
    try:
        pattern = extract(built).pattern
    except NotLinear:
        size = built.model.nvariables() + built.model.nconstraints()
        return WorkEstimate(5e-3 + 2e-5 * size, 2e-2, size, whole, False, linear=False)
    size = len(pattern.columns) + len(pattern.integer)
    mixed = bool(pattern.integer[pattern.first :].any())
    return WorkEstimate(pair_seconds(pattern), 5e-4 + 6e-6 * size, size, whole, mixed, linear=True)
