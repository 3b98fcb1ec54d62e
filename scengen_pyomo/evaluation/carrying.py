"""What a backtest carries from one period to the next, such as stock or a battery's charge."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import family_of, member_name, split_name
from ..data.table import plain_rows
from ..model.source import Row, build
from ..program.reports import assembled, report_columns, report_names
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ModelError, ScengenError, listing, notice

State = dict[Hashable, float]


@dataclass(frozen=True)
class Carry:
    """For each column that is carried, the variable or expression that it comes from."""

    sources: Mapping[Hashable, str]
    initial: State

    @classmethod
    def of(cls, carry: Any, initial: Any) -> Carry:
        """From `backtest`'s arguments. A family's members are those that `initial` has."""
        carry, initial = carry or {}, initial or {}
        named = isinstance(carry, Mapping) and all(isinstance(n, str) for n in carry.values())
        if not (named and isinstance(initial, Mapping)):
            raise ScengenError(
                "carry and initial must be as in carry={'opening': 'closing'} and "
                "initial={'opening': 0}."
            )
        state: dict[Hashable, Any] = {}
        for name, given in initial.items():
            by_index = given.items() if isinstance(given, Mapping | pd.Series) else None
            state |= {member_name(name, i): x for i, x in by_index} if by_index else {name: given}
        sources, unused = {}, dict.fromkeys(carry)
        for column, value in state.items():
            family, index = (
                (column, None) if column in carry else split_name(column) or (None, None)
            )
            if family not in carry:
                raise ScengenError(
                    f"initial has {column!r}, which carry does not. Say what it comes from, as in "
                    f"carry={{{column!r}: 'closing'}} (--carry {column}=closing)."
                )
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise ScengenError(f"The initial {column!r} must be a number, not {value!r}.")
            sources[column] = carry[family] if index is None else member_name(carry[family], index)
            unused.pop(family, None)
        for column in unused:
            raise ScengenError(
                f"{column!r} is carried, so it needs a first value, as in "
                f"initial={{{column!r}: 0}} (--initial {column}=0)."
            )
        return cls(sources, {column: float(value) for column, value in state.items()})

    def is_carried(self, name: Hashable) -> bool:
        """Whether this is one of the columns, or their family."""
        return any(name in (column, family_of(column)) for column in self.sources)

    def without_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The history without its own values of the columns, which were another policy's."""
        if own := [name for name in frame if name in self.sources]:
            notice(f"The data's own {listing(own)} is not used, since each policy carries its own.")
        return frame.drop(columns=own)

    def check(self, program: StochasticProgram) -> None:
        """Refuse a source that the model lacks, and a column that it does not read."""
        report_names(program, list(self.sources.values()))
        row = Row(plain_rows(program.frame.head(1))[0])
        build(program.problem, row)
        if unread := [column for column in self.sources if column not in row.read]:
            raise ModelError(
                f"The model does not read {listing(unread)}, so carrying it would change nothing. "
                f"Use row[{unread[0]!r}] in build."
            )

    def outcome(self, came: StochasticProgram, plan: np.ndarray | None) -> tuple[float, State]:
        """A plan's cost in the row that came, and the state that it leaves if it is feasible."""
        if plan is None or np.isnan(plan).any():
            return math.inf, {}
        cost, state = float(report_columns(came, plan, ())["cost"][0]), {}
        names = list(dict.fromkeys(self.sources.values()))
        if names and math.isfinite(cost):
            report: Any = assembled(
                report_columns(came, plan, names), came.frame.index, names
            ).table
            if report.shape[1] != len(names) or report.isna().any(axis=None):
                raise ModelError(
                    f"carry takes one number from each of {listing(names)}, and they give "
                    f"{listing(report.dropna(axis=1).columns)}. Name one entry that the model "
                    "uses, or give initial a value for each index."
                )
            values = dict(zip(names, report.iloc[0].tolist(), strict=True))
            state = {column: values[name] for column, name in self.sources.items()}
        return cost, state


def with_state(frame: pd.DataFrame, state: State) -> pd.DataFrame:
    return pd.concat([frame, pd.DataFrame(state, index=frame.index)], axis=1) if state else frame
