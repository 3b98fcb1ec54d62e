"""What happens in each row under a decision: variables, named expressions and duals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from ..data.table import plain_rows
from ..lp.simplex.sweep import recourse_rows
from ..model.source import build, find_entries
from ..model.stages import listed
from ..model.standard_form import ScenarioBatch, StandardForm
from ..model.tracing import Trace, work_out
from ..support.errors import ModelError, SolveError, listing, notice
from . import plain_path as pyomo_rows
from .optima import Columns, Optima, build_row, solve_members, tabulate, traced_rows, without_dust
from .stochastic_program import CompiledProblem

_KINDS = (pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
# Stands for the dual of a constraint that holds no second-stage variable.
_IDLE = np.inf


@dataclass(frozen=True, eq=False)
class RowReports:
    """By row, as costs in the user's units. `table` is in the model's own sense."""

    costs: np.ndarray
    first_stage_costs: np.ndarray
    table: pd.DataFrame | None


def report_names(model: CompiledProblem, frame: pd.DataFrame, report: Any) -> tuple[str, ...]:
    """The names in `report`, once each has been found in the model of some row."""
    names = () if report is None else listed(report)
    if hasattr(report, "ctype") or not all(isinstance(name, str) for name in names):
        raise ModelError(
            "report must list variables, expressions or constraints by name, as in ['unmet']."
        )
    lacking: dict[str, ModelError | None] = dict.fromkeys(names)
    for shape in _shapes(model, frame) if names else ():
        for name in list(lacking):
            try:
                _entries(shape, name)
                del lacking[name]
            except ModelError as error:
                lacking[name] = lacking[name] or error
        if not lacking:
            break
    for refusal in filter(None, lacking.values()):
        raise refusal
    return tuple(dict.fromkeys(names))


def _entries(model: Any, name: str) -> list[Any]:
    """A last * may also end a name, since the variables of SMPS files have no indices."""
    if name.endswith("*"):
        parts = model.component_data_objects(_KINDS)
        if found := [part for part in parts if part.name.startswith(name[:-1])]:
            return found
    return find_entries(model, name, _KINDS)


def _shapes(model: CompiledProblem, frame: pd.DataFrame) -> Iterator[Any]:
    yield build(model.problem, plain_rows(frame.head(1))[0]).model
    traces, left = traced_rows(model, frame)
    yield from (trace.form.model for trace, _ in traces)
    yield from (build(model.problem, row).model for row in plain_rows(frame.iloc[left]))


def report_rows(
    model: CompiledProblem,
    frame: pd.DataFrame,
    decisions: np.ndarray,
    names: Sequence[str] = (),
    paid: int | None = None,
) -> RowReports:
    """Solve each row, and read off the `names` from `report_names`.

    `decisions` is one `FirstStage` vector, or one for each row. The first-stage cost is that of
    their leading `paid` variables, by default all.
    """
    return assembled(report_columns(model, frame, decisions, names, paid), frame.index, names)


def report_columns(
    model: CompiledProblem,
    frame: pd.DataFrame,
    decisions: np.ndarray,
    names: Sequence[str],
    paid: int | None = None,
) -> Columns:
    k = len(model.first_stage.names)
    each = np.broadcast_to(model.first_stage.snapped(decisions), (len(frame), k))
    reader = _Reader(model, frame, each, names, k if paid is None else paid)
    columns = tabulate(model, frame, reader.traced, reader.built, "evaluating")
    for position in np.flatnonzero(columns["cost"] == -np.inf):
        raise SolveError(
            f"The second stage is unbounded in the row {plain_rows(frame.iloc[[position]])[0]}. "
            "Check the objective's sense and the variables' bounds."
        )
    return columns


def assembled(columns: Columns, index: pd.Index, names: Sequence[str]) -> RowReports:
    """The columns in the order asked for, with notices on what their duals mean."""
    costs, table, idle = columns["cost"], {}, []
    keys = [key for key in columns if isinstance(key, tuple)]
    for key in sorted(keys, key=lambda key: key[0]):
        values = np.where(np.isfinite(costs), columns[key], np.nan)
        if np.isinf(values).any() and not np.isfinite(values).any():
            idle.append(key[1])
            values[:] = np.nan
        table[key[1]] = np.where(np.isinf(values), 0.0, values) + 0.0
    if idle:
        notice(
            f"No dual is given for {listing(dict.fromkeys(idle))}: a rule on earlier decisions "
            "has no price once they are fixed. Change its limit and solve again to see its worth."
        )
    if "integers held" in columns:
        notice(
            "The second stage has integer variables, so the duals are those of the linear program "
            "with the integers fixed at their optimum. They hold while those would not change."
        )
    return RowReports(costs, columns["first"], pd.DataFrame(table, index) if names else None)


def leading_costs(batch: ScenarioBatch, decisions: np.ndarray) -> np.ndarray:
    """By member, the objective's terms in the leading variables, at these values of them."""
    count = decisions.shape[-1]
    varying = batch.varying[batch.varying < count]
    steady = np.delete(np.arange(count), varying)
    costs = (batch.table[:, : len(varying)] * decisions[..., varying]).sum(axis=1)
    return costs + decisions[..., steady] @ batch.base[steady]


@dataclass(frozen=True, eq=False)
class _Reader:
    model: CompiledProblem
    frame: pd.DataFrame
    decisions: np.ndarray
    names: Sequence[str]
    paid: int

    def traced(self, trace: Trace, batch: ScenarioBatch) -> Columns | None:
        parts, rows = self._parts(trace.form.model), self.frame.iloc[batch.rows]
        formulas = any(part.ctype is pyo.Expression for part in parts.values())
        # A trace's constraints were checked for an `is True`, but not its named expressions.
        if formulas and any(rows[name].dtype.kind == "b" for name in trace.symbols):
            return None
        decisions = self.decisions[batch.rows]
        optima = solve_members(batch, decisions, priced=_wants_duals(parts))
        values = np.hstack([decisions, optima.points]).T
        known = trace.columns(rows) | dict(zip(map(id, trace.form.variables), values, strict=True))
        try:
            with np.errstate(all="ignore"):
                value = partial(_traced_value, known)
                return self._from_arrays(parts, trace.form, batch, decisions, optima, value)
        except Exception:  # An expression that numpy cannot work out, such as an Expr_if.
            return None

    def built(self, row: Mapping[Any, Any], position: int) -> Columns:
        (built, arrays), decisions = build_row(self.model, row), self.decisions[[position]]
        parts = self._parts(built.model)
        if arrays is not None:
            form, batch = arrays
            optima = solve_members(batch, decisions, priced=_wants_duals(parts))
            point = np.append(decisions, optima.points).tolist()
            for variable, value in zip(form.variables, point, strict=True):
                variable.set_value(value, skip_validation=True)
            found = self._from_arrays(parts, form, batch, decisions, optima, pyomo_rows.value_of)
            return {key: np.ravel(values)[0] for key, values in found.items()}
        problem = self.model.scaled
        cost = pyomo_rows.model_costs(problem, self.model.first_stage, built, decisions)[0]
        first = pyomo_rows.leading_cost(built, decisions[0, : self.paid])
        columns: Columns = {"cost": self.model.unit * cost, "first": self.model.unit * first}
        if not np.isfinite(cost):
            return columns | dict.fromkeys(parts, np.nan)
        duals, held = (
            pyomo_rows.solved_duals(problem, built) if _wants_duals(parts) else ({}, False)
        )
        columns |= {"integers held": 1.0} if held else {}
        return columns | self._read(parts, cost, duals, pyomo_rows.value_of)

    def _parts(self, model: Any) -> dict[Any, Any]:
        """By the place of its name among those asked for, and its own name."""
        parts = {}
        for place, name in enumerate(self.names):
            with suppress(ModelError):  # Other rows' models have it.
                for part in _entries(model, name):
                    if part.ctype not in (pyo.Constraint, pyo.Objective) or _is_active(part):
                        parts[place, part.name] = part
        return parts

    def _from_arrays(
        self,
        parts: Mapping[Any, Any],
        form: StandardForm,
        batch: ScenarioBatch,
        decisions: np.ndarray,
        optima: Optima,
        value: Callable[[Any], Any],
    ) -> Columns:
        unit, pattern, duals = self.model.unit, batch.pattern, {}
        first = leading_costs(batch, decisions[:, : self.paid])
        columns: Columns = {"cost": unit * optima.costs, "first": unit * first}
        if _wants_duals(parts):
            rules = (id(form.constraints[i]) for i in np.flatnonzero(recourse_rows(pattern)))
            duals = dict(zip(rules, optima.duals.T, strict=True))
            columns |= {"integers held": 1.0} if pattern.integer[pattern.first :].any() else {}
        return columns | self._read(parts, optima.costs, duals, value)

    def _read(
        self,
        parts: Mapping[Any, Any],
        costs: Any,
        duals: Mapping[int, Any],
        value: Callable[[Any], Any],
    ) -> Columns:
        """From the solver's units and sense to the user's."""
        scaling, worth = self.model.scaling, self.model.first_stage.sign * self.model.unit
        columns: Columns = {}
        for key, part in parts.items():
            if part.ctype is pyo.Constraint:
                columns[key] = worth / scaling.of(part) * duals.get(id(part), _IDLE)
            elif part.ctype is pyo.Objective:
                columns[key] = worth * costs
            elif part.ctype is pyo.Var:
                columns[key] = scaling.of(part) * without_dust(value(part))
            else:  # Scaling has already put the units into named expressions.
                found = value(part)
                columns[key] = np.where(np.isfinite(found), found, np.nan)
        return columns


def _wants_duals(parts: Mapping[Any, Any]) -> bool:
    return any(part.ctype is pyo.Constraint for part in parts.values())


def _is_active(part: Any) -> bool:
    return part is None or (part.active and _is_active(part.parent_block()))


def _traced_value(known: dict[Any, np.ndarray], part: Any) -> np.ndarray:
    for variable in identify_variables(part, include_fixed=False):
        if id(variable) not in known:  # The model never uses it, so any value in its bounds does.
            low, high = (work_out(side, known) for side in (variable.lower, variable.upper))
            known[id(variable)] = np.clip(
                variable.value or 0.0, low, np.inf if high is None else high
            )
    return np.asarray(work_out(part, known), dtype=float)
