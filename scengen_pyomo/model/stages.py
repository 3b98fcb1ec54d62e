"""The stages after the first: what is seen, and then what is decided."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..data.nodes import report_foresight, steps_of
from ..data.table import plain_rows, telling_rows
from ..scenarios import ScenarioSet
from ..support.errors import ModelError
from .source import Buildable, Row, RowModel, build, find_variables


@dataclass(frozen=True)
class Stage:
    """A stage after the first: some columns become known, and then some variables are set.

    Attributes:
        sees: The columns that become known. The name of an indexed column, such as "demand", stands
            for all its entries.
        decides: The variables that are then set. A variable's name stands for all its entries.

    Examples:
        Buy early at 1, or at 1.5 once a forecast is known. A unit short costs 5.

        >>> import pyomo.environ as pyo
        >>> def build(path):
        ...     m = pyo.ConcreteModel()
        ...     m.early, m.late, m.short = (pyo.Var(bounds=(0, None)) for _ in range(3))
        ...     m.cover = pyo.Constraint(expr=m.early + m.late + m.short >= path["demand"])
        ...     m.cost = pyo.Objective(expr=m.early + 1.5 * m.late + 5 * m.short)
        ...     return m
        >>> update = sg.Stage(sees=["forecast"], decides=["late"])
        >>> staged = sg.Problem(build, first_stage=["early"], later_stages=[update])
        >>> paths = pd.DataFrame({"forecast": [15, 15, 35, 35], "demand": [10, 20, 30, 40]})
        >>> sg.solve(staged, paths).decision
        {'early': 20.0}
    """

    sees: Sequence[Hashable]
    decides: Sequence[str]

    def __post_init__(self) -> None:
        sees = listed(self.sees)
        if not sees or not all(isinstance(name, Hashable) for name in sees):
            raise ModelError(
                "sees must list columns by name, as in Stage(sees=['demand[1]'], ...)."
            )
        object.__setattr__(self, "sees", sees)
        object.__setattr__(self, "decides", variable_names("decides", self.decides))


def listed(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def variable_names(argument: str, given: Any, *, empty: bool = False) -> tuple[str, ...]:
    """With `empty` there may be none, as in a first stage that comes before anything is decided."""
    names = (None,) if hasattr(given, "ctype") else listed(given)  # A Var would give its indices.
    if not (names or empty) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{argument} must list variables by name, as in ['stock', 'open[1]'].")
    return names


_PROBED_ROWS, _MOST_PROBED, _FEW_VALUES = 3, 64, 12


class Staged(Buildable, Protocol):
    """A `Problem`."""

    @property
    def later_stages(self) -> Sequence[Stage]: ...


def stage_variables(problem: Staged, built: RowModel) -> list[list[Any]]:
    """The variables of the first stage, and of each later one."""
    stages, owner = [built.first], dict.fromkeys(map(id, built.first), "first_stage")
    for index, stage in enumerate(problem.later_stages):
        own = f"later_stages[{index}]"
        stages.append([v for name in stage.decides for v in find_variables(built.model, [name])])
        for variable in stages[-1]:
            if id(variable) in owner:
                raise ModelError(
                    f"The variable {variable.name!r} is decided twice: in {owner[id(variable)]} "
                    f"and in {own}. Name it in one stage only."
                )
            owner[id(variable)] = own
    return stages


def steps_for(problem: Staged, frame: pd.DataFrame) -> list[list[Hashable]]:
    return steps_of([stage.sees for stage in problem.later_stages], frame.columns.tolist())


def columns_read(problem: Staged, frame: pd.DataFrame) -> set[Hashable]:
    """The columns that `build` reads in a few rows. The stages' variables are checked too."""
    read: set[Hashable] = set()

    def probe(place: int) -> None:
        row = Row(plain_rows(frame.iloc[[place]])[0])
        stage_variables(problem, build(problem, row))
        read.update(row.read)

    for place in telling_rows(frame, _PROBED_ROWS):
        probe(place)
    numbers = set(frame.select_dtypes(["number", "bool"]).columns)
    for place in _branching_rows(frame, read) if numbers - read else ():
        if numbers - read:
            probe(place)
    return read


def _branching_rows(frame: pd.DataFrame, read: set[Hashable]) -> np.ndarray:
    """A column may be read only inside an `if` on another, so these have each class and extreme."""
    rows: list[int] = []
    for _, cells in frame.loc[:, frame.columns.isin(read)].reset_index(drop=True).items():
        if len(firsts := cells.drop_duplicates().index) <= _FEW_VALUES:
            rows += list(firsts)
        elif cells.dtype.kind in "iuf":
            rows += [cells.idxmin(), cells.idxmax()]
    spread = np.linspace(0, len(frame) - 1, _MOST_PROBED // 4).astype(int)
    return pd.unique(np.append(rows, spread).astype(int))[:_MOST_PROBED]


def check_tree(problem: Staged, scenarios: ScenarioSet) -> None:
    """Refuse stages that do not fit, and say so if the scenarios reveal their future."""
    if problem.later_stages:
        *steps, last = steps_for(problem, scenarios.values)
        read = columns_read(problem, scenarios.values)
        steps += [used] if (used := [name for name in last if name in read]) else []
        report_foresight(scenarios.values, scenarios.probabilities, steps)
