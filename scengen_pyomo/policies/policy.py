"""A policy: a rule that takes each stage's decision from what has been seen so far."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..data.families import member_name, resolved_apart
from ..data.nodes import Nodes
from ..data.table import Missing, plain_rows
from ..files.opening import open_table
from ..files.policies import write_policy
from ..model.problem import Problem
from ..model.risk import RiskMeasure, risk_averse, risk_weights
from ..model.source import build
from ..model.stages import listed, steps_for
from ..program.reports import assembled, report_columns, report_names
from ..program.stochastic_program import StochasticProgram
from ..support.display import Summary
from ..support.errors import DataError, ModelError, SolveError, listing, suggestion
from ..support.runtime import one_blas_thread, progress
from ..support.threads import cached_property
from .signature import signature

_PLOTTED_PATHS = 200


class NextStage(NamedTuple):
    """A stage, counted from 1, with its decision and those of the stages before it."""

    stage: int
    decision: dict[str, float]
    before: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Summary, ABC):
    """A rule that takes each stage's decision from what has been seen so far.

    It comes from `Solution.policy` or `read_policy`, and `simulate` evaluates it.

    Examples:
        With the problem `staged` and its `paths`, from the example of `Stage`:

        >>> policy = sg.solve(staged, paths).policy
        >>> policy.decide()
        {'early': 20.0}
        >>> policy.decide(seen={"forecast": 35}, decided={"early": 15})
        {'late': 25.0}
    """

    # A kind of policy gives `_first`, `_content`, and either `_decide` or `_extend`.
    _problem: Problem
    _risk: RiskMeasure | None
    _frame: pd.DataFrame  # The first row stands in for what has not been seen.
    _missing: bool  # Whether the table that it was made from had missing cells.
    _KIND: ClassVar[str]

    def decide(self, seen: Any = None, decided: Any = None) -> dict[str, float]:
        """Decide the earliest stage that is still open.

        Args:
            seen: The columns that are known so far: a dict, a Series or a table of one row. Those
                of later stages may be left out, and are never looked at.
            decided: The variables of all earlier stages, as they were really set. Without it, the
                policy's own decisions are assumed, up to the latest stage that has been seen.

        Returns:
            The values of that stage's variables, by their Pyomo names.

        Raises:
            SolveError: The stage has no feasible decision.
        """
        return self._next(seen, decided).decision

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a JSON file, whole or not at all. `read_policy` reads it back.

        Args:
            path: The file to write.
        """
        root = self._program.first_stage.take(slice(len(self._first)))
        content = {
            "kind": self._KIND,
            "decision": root.to_dict(self._first),
            "model": signature(self._problem, self._frame),
            "risk": self._risk
            and {"weights": list(map(str, risk_weights(self._risk))), "threshold": self._first[-1]},
            "table": self._frame,
            "missing": self._missing,
        }
        write_policy(content | self._content(), path)

    def plot(self, variables: Sequence[str], data: Any, *, missing: Missing = "error") -> Any:
        """Simulate the policy, and draw its variables' quantiles by stage as a matplotlib Figure.

        Args:
            variables: The names of the variables or expressions to draw, such as `["level"]`.
            data: The paths to simulate, one in each row, as a DataFrame, a `ScenarioSet` or a
                file's path.
            missing: What to do with missing cells. "error" refuses them, "drop" leaves out their
                rows, "fill" puts in the median or the commonest label, and "keep" gives `build`
                None.
        """
        from ..plots import fans

        table = open_table(data, missing=missing)
        table = table.take(np.arange(0, len(table), -(-len(table) // _PLOTTED_PATHS)))
        program = StochasticProgram.of(self._problem, table.frame)
        names, plan = report_names(program, listed(variables)), self._follow(table.frame)
        columns = report_columns(program, np.nan_to_num(plan), names)
        report = assembled(columns, table.frame.index, names).table
        if report is None:
            raise ModelError("Name the variables to plot, as in ['level'].")
        return fans(report.mask(np.isnan(plan).any(axis=1)[:, None] | report.isna()), table.weights)

    @cached_property
    def _program(self) -> StochasticProgram:
        """It gives the stages and their variables, with a risk measure's threshold."""
        return StochasticProgram.of(risk_averse(self._problem, self._risk), self._frame)

    @property
    @abstractmethod
    def _first(self) -> np.ndarray:
        """The root's decision."""

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """What the file of this kind of policy holds."""

    def _decide(self, stage: int, seen: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        """Histories by the stage's variables, with NaN where there is no feasible decision.

        `stage` counts from the root's 0. `seen` and `decided` have a row for each history: the
        columns that are known by then, and the variables of the earlier stages.
        """
        raise NotImplementedError

    def _extend(self, frame: pd.DataFrame, plan: np.ndarray, stages: range) -> None:
        """Fill in these stages of the rows' plan. It keeps NaN from where a row gets stuck."""
        ends, steps = np.cumsum(self._program.widths), self._program.steps[: stages[-1]]
        nodes = Nodes.of(frame, steps)
        for stage in progress("simulating", stages):
            rows = nodes.firsts(stage)
            # The policy is never given a column that has yet to be seen, so it cannot anticipate.
            seen = frame[[name for names in steps[:stage] for name in names]].iloc[rows]
            decided = self._decide(stage, seen, plan[rows, : ends[stage - 1]])
            plan[:, ends[stage - 1] : ends[stage]] = decided[nodes.of_row[stage]]

    def _plan(self, frame: pd.DataFrame, decided: np.ndarray, last: int) -> np.ndarray:
        """The rows' plan up to the stage `last`. All start from the one row of `decided`."""
        ends = np.cumsum(self._program.widths)
        decided = decided if decided.size else self._first[None]
        plan = np.full((len(frame), ends[last]), np.nan)
        plan[:, : decided.shape[1]] = decided
        if stages := range(int(np.searchsorted(ends, decided.shape[1])) + 1, last + 1):
            with one_blas_thread():
                self._extend(frame, plan, stages)
        decided, own = plan[:, decided.shape[1] :], slice(decided.shape[1], ends[last])
        decided[:] = self._program.first_stage.take(own).rounded(decided)
        return plan

    def _follow(self, frame: pd.DataFrame) -> np.ndarray:
        """The plan of the model's own variables along whole paths."""
        steps_for(self._problem, frame)
        plan = self._plan(frame, self._first[None], len(self._program.widths) - 1)
        return plan[:, self._program.first_stage.is_users]

    def _evaluated(self, paths: StochasticProgram) -> tuple[np.ndarray, np.ndarray]:
        """The plan along these paths, and their costs. A path that gets stuck costs inf."""
        plan = self._follow(paths.frame)
        costs = report_columns(paths, np.nan_to_num(plan), ())["cost"]
        return plan, np.where(np.isnan(plan).any(axis=1), np.inf, costs)

    def _next(self, seen: Any, decided: Any) -> NextStage:
        row, steps = _by_name(seen, "seen"), [[], *steps_for(self._problem, self._frame)]
        row = dict(zip(resolved_apart(row, self._frame.columns), row.values(), strict=True))
        staged, ends = self._program.first_stage, np.cumsum([0, *self._program.widths])
        given = [any(pd.notna(row.get(name)) for name in names) for names in steps]
        if len(steps[-1]) and not given[-2] and len(steps) > 2:
            given[-1] = False  # A column that no stage sees may well be known from the start.
        stage, plan = int(np.flatnonzero([True, *given[1:]])[-1]), self._first[None, :0]
        if decided is not None and (values := _by_name(decided, "decided")):
            stage, plan = self._decided(values)
        elif decided is not None:  # A first stage without variables is over once more is seen.
            stage = int(given[1] and not staged.is_users[: ends[1]].any())
        frame = self._seen(row, [name for names in steps[: stage + 1] for name in names], stage)
        plan = self._plan(frame, plan, min(stage, len(ends) - 2))
        if np.isnan(plan).any():
            raise _stuck(int(np.searchsorted(ends, np.isnan(plan[0]).argmax(), "right")))
        before = staged.take(slice(ends[stage])).to_dict(plan[0, : ends[stage]])
        if stage == len(ends) - 1:
            return NextStage(stage + 1, self._last_stage(frame, plan[:, staged.is_users]), before)
        own = slice(ends[stage], ends[stage + 1])
        return NextStage(stage + 1, staged.take(own).to_dict(plan[0, own]), before)

    def _decided(self, values: dict[Any, Any]) -> tuple[int, np.ndarray]:
        """The first stage that these values leave open, and the plan before it."""
        stage, ends = self._program.first_stage, np.cumsum(self._program.widths)
        for name in values.keys() - set(stage.names):
            raise ModelError(
                f"decided sets {name!r}, which no stage decides. {suggestion(name, stage.names)}"
            )
        given = np.array([name in values for name in stage.names])
        done = int(
            np.searchsorted(ends, np.append(given | ~stage.is_users, False).argmin(), "right")
        )
        count = ends[done - 1] if done else 0
        if given[count:].any():
            lacking = [name for name in stage.names[count : ends[done]] if name not in values]
            raise ModelError(
                f"decided lacks {listing(lacking)} of stage {done + 1}. Give every variable of "
                "the stages that are over, and none of the next."
            )
        past, plan = stage.take(slice(count)), np.resize(self._first, count).astype(float)
        plan[past.is_users] = past.take(past.is_users).to_array([values])[0]
        return done, plan[None]

    def _seen(self, row: dict[Hashable, Any], needed: list[Hashable], stage: int) -> pd.DataFrame:
        """The `needed` columns as a table of one row. Cells may be missing if the data's were."""
        blank = [name for name in needed if name in row and pd.isna(row[name])]
        lacking = [n for n in needed if n not in row or (n in blank and not self._missing)]
        if lacking:
            raise DataError(
                f"Stage {stage + 1} is decided once {listing(lacking)} "
                f"{'is' if len(lacking) == 1 else 'are'} known, and seen has no such value. "
                "Give every column that has been seen so far."
            )
        for name in needed:
            if self._frame[name].dtype.kind in "iuf" and not _is_number(row[name]):
                raise DataError(f"Column {name!r} must be a number, not {row[name]!r}.")
        cells = {name: [np.nan if name in blank else row[name]] for name in needed}
        return pd.DataFrame(cells, index=[0])

    def _last_stage(self, frame: pd.DataFrame, plan: np.ndarray) -> dict[str, float]:
        """The variables that no stage names, once the whole path is known."""
        frame = padded(frame, self._frame)
        program = StochasticProgram.of(self._problem, frame)
        model, staged = build(self._problem, plain_rows(frame)[0]).model, program.first_stage.names
        names = [one.name for one in model.component_data_objects(pyo.Var, sort=True)]
        if not (names := [name for name in names if name not in set(staged)]):
            raise ModelError("Every stage has been decided, so nothing is left to decide.")
        columns = report_columns(program, plan, names)
        if np.isinf(columns["cost"][0]):
            raise _stuck(len(program.widths) + 1)
        report: Any = assembled(columns, frame.index, names).table
        return report.iloc[0].dropna().to_dict()

    def _facts(self) -> dict[str, str]:
        return {"kind": self._KIND, "later stages": f"{len(self._problem.later_stages):,}"}


def padded(seen: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """The reference's columns, with the values of its first row in those that `seen` lacks."""
    rest = reference.iloc[np.zeros(len(seen), dtype=np.int64)].reset_index(drop=True)
    known = reference.columns.isin(seen.columns)
    parts = [seen[reference.columns[known]].reset_index(drop=True), rest.loc[:, ~known]]
    return pd.concat(parts, axis=1)[reference.columns]


def _is_number(cell: Any) -> bool:
    """Whether it is a finite number, or missing."""
    return bool(pd.isna(cell)) or (isinstance(cell, Real | np.bool_) and math.isfinite(cell))


def _stuck(stage: int) -> SolveError:
    return SolveError(
        f"Stage {stage} has no feasible decision after these values and decisions. Check them, or "
        "let a penalised slack variable absorb extreme paths."
    )


def _by_name(given: Any, argument: str) -> dict[Hashable, Any]:
    """A value for each name. A dict in place of a value holds a family's values by index."""
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        given = (plain_rows(given) or [{}])[0]
    if given is not None and (not isinstance(given, Mapping | pd.Series)):
        raise DataError(f"{argument} must be a dict, a Series or a table of one row.")
    values: dict[Hashable, Any] = {}
    for name, value in () if given is None else given.items():
        if isinstance(value, Mapping | pd.Series):
            values |= {member_name(name, index): cell for index, cell in value.items()}
        elif isinstance(value, list | tuple | np.ndarray):
            raise DataError(f"In {argument}, give {name!r} by index, as in {{1: 12.5, 2: 9.0}}.")
        else:
            values[name] = value
    return values
