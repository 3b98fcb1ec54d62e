"""A problem on weighted rows: where every job starts.

Inside the package every objective is a cost. A maximised one is negated, so that less is always
better, and what is infeasible costs inf. Decisions are vectors in the order of `first_stage`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.nodes import Nodes
from ..data.table import distinct_rows, plain_rows, telling_rows
from ..lp.batches import pair_seconds
from ..lp.result import Result, without_noise
from ..lp.scaling import Scaling, find_scaling
from ..model.averages import Average, averages_of
from ..model.compiler import Compiler
from ..model.first_stage import FirstStage
from ..model.merging import merged as merged_batches
from ..model.one_call import borrowed, for_one_call, memory_of
from ..model.problem import Problem, check_problem, flattened, refuse_averages
from ..model.risk import RiskMeasure, risk_averse, with_risk_terms
from ..model.source import RowModel, build, first_stage_of
from ..model.stages import stage_variables, steps_for
from ..model.standard_form import NotLinear, Pattern, ScenarioBatch, batch_of, extract, take_rows
from ..support.parallel import ALONE, Workers
from ..support.threads import cached_property

_CLOSED_FORM_SECONDS = 1e-8  # For one decision in one row.
_SECONDS_WORTH_RELAXING = 0.1
_LINEARISED_ROWS = 4


@dataclass(frozen=True)
class WorkEstimate:
    """Rough seconds from the model's shape, never from a clock, so that budgets repeat.

    The formulas are fitted to timings of the example models on one core. They only set budgets
    and choose among algorithms, so an error in them costs time and never gives a wrong number.

    Attributes:
        per_pair: To evaluate one decision in one row.
        per_build: To build one row's model in Pyomo.
        size: One row's variables and matrix entries.
        on_arrays: Whether the rows are compiled. They are if the model is linear, unless
            compilation is off.
    """

    per_pair: float
    per_build: float
    size: int
    integer_first: bool
    integer_recourse: bool
    linear: bool
    on_arrays: bool

    @classmethod
    def of(cls, built: RowModel, pattern: Pattern | None, compiling: bool) -> WorkEstimate:
        """`pattern` is None if the model is not linear."""
        integer = any(variable.is_integer() for variable in built.first)
        if pattern is None:
            size, mixed = built.model.nvariables() + built.model.nconstraints(), False
        else:
            size, mixed = len(pattern.columns) + len(pattern.integer), pattern.has_integer_recourse
        if pattern is None or not compiling:
            return cls(5e-3 + 2e-5 * size, 2e-2, size, integer, mixed, pattern is not None, False)
        return cls(pair_seconds(pattern), 5e-4 + 6e-6 * size, size, integer, mixed, True, True)

    def needs_relaxing(self, rows: int) -> bool:
        """A relaxed second stage may mislead, as with a fixed charge, so it must save real time."""
        return not self.integer_recourse or self.to_optimise(rows) > _SECONDS_WORTH_RELAXING

    def to_optimise(self, rows: int, *, quick: bool = False) -> float:
        """For the extensive form of this many rows. `quick` relaxes the second stage's integers."""
        size = rows * self.size
        if not self.on_arrays:
            return 0.02 + 2e-4 * size
        if self.integer_recourse and not quick:
            return 0.01 + 1e-5 * size**1.5
        return 0.01 + 3e-7 * size**1.4 if self.integer_first else 3e-3 + 1e-7 * size**1.3


@dataclass(frozen=True, eq=False)
class _Opened:
    """What one row's model shows. A call finds it out once, however many tables it works on."""

    first_stage: FirstStage
    widths: list[int]
    work: WorkEstimate
    plain_scaling: Scaling
    compiler: Compiler
    averages: tuple[Average, ...]

    @classmethod
    def of(cls, problem: Problem, frame: pd.DataFrame) -> _Opened:
        flat, compiling = flattened(problem), problem.compilation != "off"
        with borrowed(problem, plain_rows(frame.head(1))[0]) as built:
            stages = stage_variables(problem, built)
            built = replace(built, first=[variable for stage in stages for variable in stage])
            first_stage, averages = first_stage_of(built), averages_of(built.model)
        compiler, pattern = Compiler(flat, first_stage, frame), None
        with suppress(NotLinear):
            pattern = compiler.rows.batches(frame.head(1))[0].pattern
        work = WorkEstimate.of(built, pattern, compiling)
        scaling = _by_slopes(flat, frame) if compiling and not work.linear else Scaling()
        return cls(first_stage, list(map(len, stages)), work, scaling, compiler, averages)


@dataclass(eq=False)
class StochasticProgram:
    """The rows are the paths of a scenario tree. Two stages are a tree of depth one.

    Nothing is compiled until `batches` is asked for.

    Attributes:
        flat: The problem with the variables of all stages but the last as its first stage. The
            rows are compiled in this form. With two stages it is `problem`.
        first_stage: Those variables. A plan is an array of rows by them.
        widths: How many of them each stage has.
        averages: The sides of the constraints that hold on average. No row's arrays enforce them.
        plain_scaling: The units in which a solver gets a model that is not linear.
    """

    problem: Problem
    flat: Problem
    frame: pd.DataFrame
    probabilities: np.ndarray
    first_stage: FirstStage
    widths: list[int]
    work: WorkEstimate
    plain_scaling: Scaling
    closed_form: Callable[[pd.DataFrame, pd.DataFrame], Any] | None
    averages: tuple[Average, ...]
    _compiler: Compiler
    _add_risk: Callable[[ScenarioBatch], ScenarioBatch] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        frame: pd.DataFrame,
        probabilities: np.ndarray | None = None,
        *,
        keeps_averages: bool = False,
    ) -> StochasticProgram:
        """Without probabilities the rows are equally likely.

        A job that solves rows one by one would drop `on_average`, so it is refused unless the
        caller `keeps_averages`.
        """
        check_problem(problem)
        if not keeps_averages:
            refuse_averages(problem, "This job")
        problem = for_one_call(problem)
        known = memory_of(problem).opened
        stages = problem.first_stage, problem.later_stages, problem.on_average
        key = (*stages, problem.solver, problem.compilation, *frame.columns)
        if key not in known:
            known[key] = _Opened.of(problem, frame)
        opened, flat = known[key], flattened(problem)
        opened.compiler.expect(frame)
        return cls(
            *(problem, flat, frame, _or_equal(probabilities, len(frame)), opened.first_stage),
            widths=opened.widths,
            work=opened.work,
            plain_scaling=opened.plain_scaling,
            closed_form=None
            if problem.compilation == "off" or problem.on_average
            else flat.closed_form,
            averages=opened.averages,
            _compiler=opened.compiler,
        )

    def __len__(self) -> int:
        return len(self.frame)

    def on(self, frame: pd.DataFrame, probabilities: np.ndarray | None = None) -> StochasticProgram:
        """The same problem on other rows, with no need to trace it again."""
        return replace(self, frame=frame, probabilities=_or_equal(probabilities, len(frame)))

    def traced_on(self, frame: pd.DataFrame, probabilities: np.ndarray) -> StochasticProgram:
        """`on`, for a whole table that the traces so far may not suit."""
        program = self.on(frame, probabilities)
        if not self.work.on_arrays:
            return program
        return replace(program, _compiler=self._compiler.suited_to(frame))

    def with_risk(self, risk: RiskMeasure | None) -> StochasticProgram:
        """The program of `risk_averse`. Its arrays come from this one's, with no further build."""
        if risk is None:
            return self
        problem, at = risk_averse(self.problem, risk), self.widths[0]
        if not self.work.on_arrays:
            return StochasticProgram.of(
                problem, self.frame, self.probabilities, keeps_averages=True
            )
        return replace(
            self,
            problem=problem,
            flat=flattened(problem),
            first_stage=self.first_stage.with_threshold(at),
            widths=[at + 1, *self.widths[1:]],
            closed_form=None,
            _add_risk=partial(with_risk_terms, risk=risk, at=at, sign=self.first_stage.sign),
        )

    def compiler(self) -> Compiler:
        """The compiler of the rows without a risk measure's terms. The call's programs share it."""
        return self._compiler

    def take(self, rows: np.ndarray, probabilities: np.ndarray | None = None) -> StochasticProgram:
        """On some of the rows. Those that are compiled already are not built again."""
        part, known = self.on(self.frame.iloc[rows], probabilities), self
        if "batches" not in vars(self) and "distinct" in vars(self):
            known, rows = self.distinct[0], self.distinct[1][rows]
        if len(part) and (batches := vars(known).get("batches")) is not None:
            part.batches, part.scaling = take_rows(batches, rows), known.scaling
        return part

    def with_batches(self, batches: list[ScenarioBatch]) -> StochasticProgram:
        """With other arrays for the same rows, in the same units."""
        other = replace(self, closed_form=None)
        other.batches, other.scaling = batches, self.scaling
        return other

    def built_unscaled(self) -> StochasticProgram | None:
        """With compilation off: the arrays of each row's own build. None if one is not linear."""
        try:
            return self.with_batches(merged_batches(self._compiler.rows.batches(self.frame)))
        except NotLinear:
            return None

    @cached_property
    def distinct(self) -> tuple[StochasticProgram, np.ndarray]:
        """The program with equal rows merged, and each row's place in it."""
        firsts, place = distinct_rows(self.frame)
        if len(firsts) == len(self):
            return self, place
        return self.take(firsts, np.bincount(place, self.probabilities)), place

    @cached_property
    def steps(self) -> list[list[Hashable]]:
        """The columns that each stage sees, from the second to the last but one."""
        return steps_for(self.problem, self.frame)[:-1]

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.frame, self.steps)

    @cached_property
    def batches(self) -> list[ScenarioBatch] | None:
        """The rows as arrays, or None where they must take the plain path."""
        return self.compile(ALONE)

    def compile(self, workers: Workers) -> list[ScenarioBatch] | None:
        """Make `batches`, with the workers sharing the rows that must be built one by one."""
        batches = None
        if self.work.on_arrays and (merged := self.distinct[0]) is not self:
            batches = merged.batches if workers is ALONE else merged.compile(workers)
            batches = batches and take_rows(batches, self.distinct[1])
        elif self.work.on_arrays:
            with suppress(NotLinear):
                batches = self._compiler.compile(self.frame, workers)
                batches = list(map(self._add_risk, batches)) if self._add_risk else batches
        self.batches = batches
        return batches

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling() if self.batches is None else find_scaling(self.batches)

    def scaled(self, scaling: Scaling | None = None) -> StochasticProgram:
        """The program with its arrays in other units, by default those of its own `scaling`.

        Its Pyomo models stay in the user's units, so only its arrays and `take` may be used.
        """
        scaling, stage = scaling or self.scaling, self.first_stage
        if scaling.is_identity or self.batches is None:
            return self
        units = scaling.variable_units(stage.names)
        stage = replace(stage, low=stage.low / units, high=stage.high / units)
        scaled = replace(self, first_stage=stage, closed_form=None)
        scaled.batches = [scaling.applied(batch) for batch in self.batches]
        return scaled

    def unscaled(self, found: Result) -> Result:
        """A result on `scaled()`, whose point is a decision or a plan, in this program's units."""
        unit, point = self.scaling.objective, found.point
        if point is not None:
            point = without_noise(point) * self.scaling.variable_units(self.first_stage.names)
        return replace(found, cost=unit * found.cost, bound=unit * found.bound, point=point)

    @property
    def pair_seconds(self) -> float:
        """Roughly what it takes to evaluate one decision in one row."""
        return self.work.per_pair if self.closed_form is None else _CLOSED_FORM_SECONDS

    @property
    def timed_build_seconds(self) -> float:
        """What building a row has really taken. Only a user's time limit may go by this."""
        if self.work.on_arrays:
            return self._compiler.rows.seconds_each
        return memory_of(self.problem).build_seconds

    def builds_needed(self) -> int:
        """How many rows Pyomo must still build for one pass over them."""
        return len(self._compiler.unbuilt(self.frame)) if self.work.on_arrays else len(self)

    def new_row_seconds(self, decisions: int) -> float:
        """Roughly what it takes to evaluate the decisions in a row not seen before."""
        unbuilt = self.closed_form or (self.work.on_arrays and self._compiler.spares_builds)
        return self.pair_seconds * decisions + (0 if unbuilt else self.work.per_build)


def _by_slopes(problem: Problem, frame: pd.DataFrame) -> Scaling:
    """The scaling of a few rows' linearisations."""
    batches = []
    for row in plain_rows(frame.iloc[telling_rows(frame, _LINEARISED_ROWS)]):
        with suppress(NotLinear):  # It has components that only its solver knows.
            form = extract(build(problem, row), linearised=True)
            batches.append(
                batch_of(form.pattern, form.names(), [0], [np.array(form.entries, float)])
            )
    return find_scaling(batches)


def _or_equal(probabilities: np.ndarray | None, count: int) -> np.ndarray:
    return np.ones(count) / count if probabilities is None else probabilities
