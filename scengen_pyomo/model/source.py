"""Calling the user's `build`, and finding the objective and the first stage in its model."""

from __future__ import annotations

import math
import sysconfig
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from ..data.families import families, family_of
from ..data.names import matching
from ..support.errors import ModelError, ScengenError, listing, option, suggestion
from .averages import free_averages
from .components import standardise
from .first_stage import FirstStage
from .kept_models import checked_copy, take_fresh, without_logged_errors
from .naming import find_entries as find_entries
from .naming import find_variables as find_variables

_families = lru_cache(maxsize=8)(families)
HOW_TO_WRAP = """ For an AbstractModel with a data file, write:

    data = pyo.DataPortal(model=abstract, filename="model.dat")

    def build(row):
        data["demand"] = row["demand"]  # From the columns demand[1], demand[2], ...
        data["price"] = {None: row["price"]}
        return abstract.create_instance(data)

For a ConcreteModel, declare the uncertain Params with mutable=True, and write:

    def build(row):
        model.demand.store_values(row["demand"])
        model.price.set_value(row["price"])
        return model

Then problem = sg.Problem(build, first_stage=["x"])."""


class Buildable(Protocol):
    """A `Problem`."""

    @property
    def first_stage(self) -> Sequence[str]: ...
    @property
    def solver(self) -> str: ...
    @property
    def on_average(self) -> Sequence[str]: ...
    @property
    def _source(self) -> ModelSource: ...


def _reading_all(method: Any) -> Any:
    """A method of dict that gets at the cells without asking for them by name."""

    def noting(row: Row, *arguments: Any) -> Any:
        row.read.update(row)
        return method(row, *arguments)

    return noting


class Row(dict[Any, Any]):
    """A row that gives indexed columns as a dict. It notes which columns are read or are absent."""

    absent: tuple[Any, ...] = ()
    symbolic = False

    def __init__(self, *cells: Any) -> None:
        super().__init__(*cells)
        self.read: set[Hashable] = set()

    def __getitem__(self, name: Any) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[Any]:  # With this overridden, ** and dict() ask by name.
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return Row, (dict(self),)

    items, values, __repr__ = map(_reading_all, (dict.items, dict.values, dict.__repr__))
    pop, popitem, setdefault = map(_reading_all, (dict.pop, dict.popitem, dict.setdefault))
    __eq__, __ne__ = map(_reading_all, (dict.__eq__, dict.__ne__))

    def __missing__(self, name: Any) -> Any:
        columns = tuple(self)
        groups = _families(columns)
        if members := groups.get(name):
            return {index: self[column] for index, column in members.items()}
        # Noted even if another spelling serves, since the very name may have been set aside.
        self.absent += (name,)
        meant = matching(name, (*columns, *groups))
        # In a model's notation, d and D are different things.
        if meant == name or len(str(family_of(name))) == 1:
            raise KeyError(name)
        return self[meant]

    def __contains__(self, name: object) -> bool:
        return self.get(name, self) is not self

    def get(self, name: Any, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default


class ModelSource(ABC):
    """How rows become models. Each call gives a new one, which is ours to change.

    A `Problem`'s build is either one of these, or a user's function that `UserBuild` wraps.
    """

    # Whether it does nothing but arithmetic with the row, so that a trace needs no checking.
    only_computes = False
    # Whether the models come straight from a user's function.
    is_users = False

    @abstractmethod
    def __call__(self, row: Any) -> Any: ...

    def model(self, row: Row) -> Any:
        return _call(self, row)


class UserBuild(ModelSource):
    """A user's function. One that gives a model twice is taken to keep it, and we use copies."""

    is_users = True

    def __init__(self, function: Callable[[Mapping[Any, Any]], Any]) -> None:
        self._function = function
        self._notes: dict[str, Any] = {}

    def __call__(self, row: Any) -> Any:
        return self.model(Row(row))

    def model(self, row: Row) -> Any:
        notes, call = self._notes, partial(_call, self._function)
        if notes.get("kept since") is None:
            again = (
                None if "kept since" in notes else Row(dict.items(row))
            )  # A build may change its row.
            model = call(row)
            if again is None or model is not call(again):
                notes["kept since"] = None
                take_fresh(model, self._function)
                return model
        if row.symbolic:
            raise TypeError("build changes one model, in which no symbol may be left")
        first_row = notes.setdefault("kept since", Row(dict.items(row)))
        return checked_copy(call, row, first_row, notes)


@dataclass(frozen=True, eq=False)
class RowModel:
    """One row's Pyomo model, its active objective and its first-stage variables."""

    model: Any
    objective: Any
    first: list[Any]

    @property
    def sign(self) -> int:
        return 1 if self.objective.sense == pyo.minimize else -1


def first_stage_of(built: RowModel) -> FirstStage:
    names = tuple(variable.name for variable in built.first)
    integer = np.array([variable.is_integer() for variable in built.first])
    low, high = np.array([limits(variable) for variable in built.first], dtype=float).T
    return FirstStage(names, integer, low, high, built.sign)


def limits(item: Any) -> tuple[float, float]:
    """A variable's or a constraint's bounds."""
    if getattr(item, "fixed", False):
        return item.value, item.value
    return -math.inf if item.lb is None else item.lb, math.inf if item.ub is None else item.ub


def has_crossed_bounds(variable: Any) -> bool:
    low, high = limits(variable)
    return low > high


def build(
    problem: Buildable, values: Mapping[Any, Any], stage: FirstStage | None = None
) -> RowModel:
    """One row's model, ours to change. With `stage`, its first stage and sense must match that."""
    row = values if isinstance(values, Row) else Row(values)
    model = problem._source.model(row)
    standardise(model, problem.solver)
    free_averages(model, problem.on_average)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ModelError(f"The model needs exactly one active objective, not {len(objectives)}.")
    built = RowModel(model, objectives[0], find_variables(model, problem.first_stage))
    if stage is not None:
        _check_same_stage(built, stage)
    return built


def with_objective(built: RowModel, expression: Any, sense: Any = None) -> RowModel:
    """Make an objective of ours the active one. The user's stays, as constraints may use it."""
    objective = pyo.Objective(expr=expression, sense=sense or built.objective.sense)
    built.objective.deactivate()
    built.model.add_component(unique_component_name(built.model, "_objective"), objective)
    return replace(built, objective=objective)


def _call(function: Callable[[Row], Any], row: Row) -> Any:
    """A model from the user's function, or a `ModelError` that says what went wrong in it."""
    columns = len(row)
    try:
        with without_logged_errors():  # Pyomo logs a rule's error before it raises it.
            model = function(row)
    except ScengenError:
        raise
    except Exception as error:
        if isinstance(error, KeyError) and row.absent and error.args == row.absent[-1:]:
            raise ModelError(
                f"The model asks for column {row.absent[-1]!r}, which the data lacks. "
                + suggestion(row.absent[-1], [*row, *_families(tuple(row))])
            ) from None
        read = set(row.read)  # Showing the row reads all of it.
        shown = ", ".join(f"{name}={value!r}" for name, value in list(row.items())[:6])
        failure = user_code_error(f"Building the model for the row ({shown})", error)
        raise ModelError(f"{failure}{_on_text_cells(row, read, error)}") from error
    if len(row) != columns:  # As when `eval` takes it for its globals, and reads it unseen.
        row.read.update(row)
    if not isinstance(model, pyo.Block) or not model.is_constructed():
        raise ModelError(
            f"build returned {type(model).__name__}. It must end by returning a Pyomo "
            "ConcreteModel." + (HOW_TO_WRAP if isinstance(model, pyo.Block) else "")
        )
    return model


def _on_text_cells(row: Row, read: set[Hashable], error: Exception) -> str:
    """A hint, where `build` has read text and then failed in arithmetic on it."""
    names = [name for name, cell in row.items() if name in read and isinstance(cell, str)]
    if not (names and isinstance(error, TypeError) and "'str'" in str(error)):
        return ""
    return (
        f". The model reads text from {listing(names)}. If it has no use for such a column, "
        f"leave that out, with {option('drop', names[-1:])} when reading the table."
    )


def user_code_error(doing: str, error: BaseException) -> ModelError:
    """Word a failure in the user's code, with the last line of theirs that ran."""
    ours = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), "<frozen")
    theirs = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(ours) and "-packages" not in frame.filename
    ]
    place = f" at {Path(theirs[-1].filename).name}, line {theirs[-1].lineno}" if theirs else ""
    return ModelError(f"{doing} failed{place}: {type(error).__name__}: {error}")


def _check_same_stage(built: RowModel, stage: FirstStage) -> None:
    if built.sign != stage.sign:
        raise ModelError("The model minimises in some rows and maximises in others. Choose one.")
    names = tuple(variable.name for variable in built.first)
    if names != stage.names:
        raise ModelError(
            f"The first-stage variables {listing(sorted(set(names) ^ set(stage.names)))} exist "
            "in some rows' models only. Declare them in every row, even where they go unused."
        )
