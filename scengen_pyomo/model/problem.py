"""A problem: how to build one scenario, and what is decided before it is known."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..data.table import Table, plain_rows
from ..scenarios import ScenarioSet
from ..support.errors import ModelError, check_choice, listing
from ..support.threads import cached_property
from ..support.tolerances import PROBABILITY_TOLERANCE
from .mpisppy.annotations import declared_probability
from .mpisppy.creator import Creator
from .one_call import borrowed, for_one_call, memory_of
from .source import HOW_TO_WRAP, ModelSource, RowModel, UserBuild, build
from .stages import Stage, check_tree, listed, steps_for, variable_names

_ROWS_ASKED_FOR_PROBABILITY = 200


@dataclass(frozen=True, eq=False)
class Problem:
    """A stochastic program, written as the Pyomo model of one row of the table.

    The first-stage variables x are decided before the row is known, and all others may adapt to it.
    The program is to minimise or maximise the mean over the rows of f(x, row), which is the model's
    optimum with x fixed.

    Attributes:
        build: A function from one row to a Pyomo ConcreteModel with one objective. The row maps
            column names to plain values. It may set and return the same model each time.
        first_stage: The names of the variables x. They may be whole variables, single entries, or
            those of indexed blocks, as in `"plant[*].on"`.
        closed_form: An optional fast formula for f. It takes two DataFrames, `decisions` (a column
            for each first-stage name) and `rows`, and returns an array of rows by decisions.
        decisions: An optional source of heuristic decisions. It takes a count and a numpy
            Generator, and returns that many dicts like `Solution.decision`.
        solver: The name of the Pyomo solver for this model.
        later_stages: For a multistage program, a `Stage` for each step between the first stage and
            the last. What none of them names is seen, and decided, last.
        compilation: How the rows' models are made. With "auto", a linear model's rows become
            arrays, which are scaled and solved fast. One trace of `build` serves all rows where
            that is safe, and otherwise each is built. With "learn" a few builds serve all rows, and
            you vouch that they give one shape of model, whose numbers are affine in the cells. With
            "off" Pyomo builds every row, and `solver` solves it unscaled.
        on_average: The names of constraints that hold in expectation over the scenarios, and not in
            each. One that bounds a binary variable for "missed" is a chance constraint.

    Examples:
        A newsvendor pays 1 for each unit ordered, and 4 for each unit short.

        >>> import pyomo.environ as pyo
        >>> def build(day):
        ...     m = pyo.ConcreteModel()
        ...     m.order = pyo.Var(within=pyo.NonNegativeReals)
        ...     m.short = pyo.Var(within=pyo.NonNegativeReals)
        ...     m.cover = pyo.Constraint(expr=m.order + m.short >= day["demand"])
        ...     m.cost = pyo.Objective(expr=m.order + 4 * m.short)
        ...     return m
        >>> problem = sg.Problem(build, first_stage=["order"])
        >>> days = pd.DataFrame({"demand": [10, 20, 30, 40, 50]})
        >>> sg.solve(problem, days).decision
        {'order': 40.0}
    """

    build: Callable[[Mapping[Any, Any]], Any]
    first_stage: Sequence[str]
    _: KW_ONLY
    closed_form: Callable[[pd.DataFrame, pd.DataFrame], Any] | None = None
    decisions: Callable[[int, np.random.Generator], Sequence[Mapping[str, float]]] | None = None
    solver: str = "highs"
    later_stages: Sequence[Stage] = ()
    compilation: Literal["auto", "learn", "off"] = "auto"
    on_average: Sequence[str] = ()

    def __post_init__(self) -> None:
        if hasattr(self.build, "component_objects"):
            raise ModelError("Problem takes a function of a row, not a model." + HOW_TO_WRAP)
        if not callable(self.build):
            raise ModelError(
                "build must be a function that makes a model from one row, "
                f"not a {type(self.build).__name__}."
            )
        check_choice("compilation", self.compilation, ("auto", "learn", "off"))
        object.__setattr__(self, "later_stages", listed(self.later_stages))
        names = variable_names("first_stage", self.first_stage, empty=bool(self.later_stages))
        object.__setattr__(self, "first_stage", names)
        averages = () if hasattr(self.on_average, "ctype") else listed(self.on_average)
        if hasattr(self.on_average, "ctype") or not all(isinstance(name, str) for name in averages):
            raise ModelError("on_average must list constraints by name, as in ['seldom'].")
        object.__setattr__(self, "on_average", averages)
        if averages and self.later_stages:
            raise ModelError(
                "on_average takes two stages only: a policy that decides stage by stage cannot "
                "see how much of the allowance the other paths use. Price the shortage instead."
            )
        if not all(isinstance(stage, Stage) for stage in self.later_stages):
            raise ModelError("later_stages must be a list of Stage(sees=[...], decides=[...]).")

    @cached_property
    def _source(self) -> ModelSource:
        return self.build if isinstance(self.build, ModelSource) else UserBuild(self.build)

    def _creator(self, scenarios: ScenarioSet) -> Callable[..., Any]:
        refuse_averages(self, "A creator for mpi-sppy")
        check_tree(self, scenarios)
        return Creator(self, scenarios)

    def _steps(self, frame: pd.DataFrame) -> list[list[Hashable]]:
        return steps_for(self, frame)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ModelError(
            f"Expected a Problem, not a {type(problem).__name__}. "
            "Wrap the model as in Problem(build, first_stage=['x'])."
        )


class _Changed(ModelSource):
    def __init__(self, problem: Problem, change: Callable[[RowModel], None]) -> None:
        self._problem, self._change = problem, change
        self.only_computes = problem._source.only_computes

    def __call__(self, row: Any) -> Any:
        built = build(self._problem, row)
        self._change(built)
        return built.model


def changed(problem: Problem, change: Callable[[RowModel], None]) -> Problem:
    """The problem with components of ours added to each row's model."""
    return replace(problem, build=_Changed(problem, change), closed_form=None, decisions=None)


def flattened(problem: Problem) -> Problem:
    """The two-stage problem whose first stage is all that the stages decide, in their order."""
    if not problem.later_stages:
        return problem
    later = [name for stage in problem.later_stages for name in stage.decides]
    first = (*problem.first_stage, *later)
    return replace(problem, first_stage=first, later_stages=(), closed_form=None, decisions=None)


def require_two_stages(problem: Problem, what: str, cure: str) -> None:
    if problem.later_stages:
        raise ModelError(f"{what} takes two stages only, and this problem has later_stages. {cure}")


def refuse_averages(problem: Problem, what: str) -> None:
    if problem.on_average:
        raise ModelError(
            f"{what} treats each scenario by itself, so it cannot keep "
            f"{listing(problem.on_average)} on average. Use solve with 'ef' or 'auto', evaluate, "
            "generate's default method or backtest. "
            "Or put a price on the shortage."
        )


def refuse_own_probabilities(problem: Problem, table: Table) -> None:
    """A wrapped scenario creator's probabilities would be lost to a table that has none."""
    if np.ptp(table.weights) > PROBABILITY_TOLERANCE or not problem._source.is_users:
        return
    own, problem = set(), for_one_call(problem)
    if memory_of(problem).has_no_probabilities:
        return
    for start in range(0, len(table), max(1, len(table) // _ROWS_ASKED_FOR_PROBABILITY)):
        with borrowed(problem, plain_rows(table.frame.iloc[[start]])[0]) as built:
            share = declared_probability(built.model)
        if not isinstance(share, Real):
            memory_of(problem).has_no_probabilities = True
            return
        own.add(round(float(share), 12))
        if len(own) > 1:
            raise ModelError(
                "The models carry probabilities of their own (_mpisppy_probability), while the "
                "table's rows are equally likely. Use from_mpisppy(scenario_creator, names), or "
                "give the table a `probability` column."
            )
