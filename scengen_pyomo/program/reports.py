"""What happens in each row under a plan: its cost, variables, named expressions and duals.

A plan here is rows by staged variables, and may have a single row for all.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..data.table import distinct_rows, plain_rows, telling_rows
from ..lp.batches import Optima, of_rows, solve_batches
from ..lp.result import without_noise
from ..lp.scaling import Scaling, find_scaling
from ..model.built_rows import checked_vector
from ..model.components import is_active
from ..model.one_call import borrowed
from ..model.source import build, find_entries
from ..model.stages import listed
from ..model.standard_form import NotLinear, ScenarioBatch, StandardForm, batch_of, extract
from ..model.tracing import Trace, work_out
from ..model.walkers import identify_variables
from ..support.errors import ModelError, listing, notice
from ..support.parallel import ALONE, Workers
from ..support.runtime import progress, require_memory
from . import plain_path
from .recourse import RecourseEvaluator, refuse_unbounded, solved_costs
from .stochastic_program import StochasticProgram

# By key, a number for each row, or one for them all.
Columns = dict[Any, Any]

_KINDS = (pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
# Stands for the dual of a constraint that holds no second-stage variable.
_NO_DUAL = np.inf
_CELLS_AT_A_TIME = 2**22
_COMPARED_ROWS = 24


@dataclass(frozen=True, eq=False)
class RowReports:
    """By row, as costs. `table` is in the model's own sense."""

    costs: np.ndarray
    first_stage_costs: np.ndarray
    table: pd.DataFrame | None


def report_names(program: StochasticProgram, report: Any) -> tuple[str, ...]:
    """The names in `report`, once each has been found in the model of some row."""
    names = () if report is None else listed(report)
    if hasattr(report, "ctype") or not all(isinstance(name, str) for name in names):
        raise ModelError(
            "report must list variables, expressions or constraints by name, as in ['unmet']."
        )
    lacking: dict[str, ModelError | None] = dict.fromkeys(names)
    for model in _models(program) if names else ():
        for name in list(lacking):
            try:
                _entries(model, name)
                del lacking[name]
            except ModelError as error:
                lacking[name] = lacking[name] or error
        if not lacking:
            break
    for refusal in filter(None, lacking.values()):
        raise refusal
    return tuple(dict.fromkeys(names))


def report_columns(
    program: StochasticProgram, plan: np.ndarray, names: Sequence[str], workers: Workers = ALONE
) -> Columns:
    """Solve each row for its "cost", its "first" stage's part of that, and the `report_names`."""
    plan = program.first_stage.snapped(plan)
    return shared_columns(partial(_columns, names=names), program, plan, workers)


def shared_columns(
    work: Callable[[StochasticProgram, np.ndarray], Columns],
    program: StochasticProgram,
    plan: np.ndarray,
    workers: Workers,
) -> Columns:
    """`work`'s columns for all rows. The workers share the rows, and equal ones are done once."""
    firsts, place = distinct_rows(program.frame)
    own = firsts[workers.own(len(firsts))]
    found = work(program.take(own), of_rows(plan, own)) if len(own) else {}
    parts = workers.from_all((len(own), found))
    keys = dict.fromkeys(key for _, columns in parts for key in columns)
    return {
        key: np.concatenate([part.get(key, np.full(count, np.nan)) for count, part in parts])[place]
        for key in keys
    }


def enter(columns: Columns, count: int, rows: Any, found: Columns) -> None:
    """Put what was found for some rows into columns for `count` rows, which start as NaN."""
    if new := [key for key in found if key not in columns]:
        what = f"A table of {len(new):,} columns and {count:,} rows"
        require_memory(24 * len(new) * count, what, "Report less, or on fewer rows.")
        columns.update({key: np.full(count, np.nan) for key in new})
    for key, values in found.items():
        columns[key][rows] = values


def pieces(batch: ScenarioBatch) -> Iterator[ScenarioBatch]:
    """Parts of the batch, small enough to hold every member's whole vector."""
    step = max(1, _CELLS_AT_A_TIME // len(batch.base))
    return (batch.members(slice(start, start + step)) for start in range(0, len(batch.rows), step))


def assembled(columns: Columns, index: pd.Index, names: Sequence[str]) -> RowReports:
    """The columns in the order asked for, with notices on what their duals mean."""
    costs, table, without_dual = columns["cost"], {}, []
    keys = [key for key in columns if isinstance(key, tuple)]
    for key in sorted(keys, key=lambda key: key[0]):
        values = np.where(np.isfinite(costs), columns[key], np.nan)
        if np.isinf(values).any() and not np.isfinite(values).any():
            without_dual.append(key[1])
            values[:] = np.nan
        table[key[1]] = np.where(np.isinf(values), 0.0, values) + 0.0
    if without_dual:
        notice(
            f"No dual is given for {listing(dict.fromkeys(without_dual))}: a constraint on earlier "
            "decisions has no price once they are fixed. Change its limit and solve again to see "
            "its worth."
        )
    if "integers fixed" in columns:
        notice(
            "The second stage has integer variables, so the duals are those of the linear program "
            "with the integers fixed at their optimum. They hold while those would not change."
        )
    return RowReports(costs, columns["first"], pd.DataFrame(table, index) if names else None)


def named_parts(
    model: Any, names: Sequence[str], also_inactive: Container[str] = ()
) -> dict[Any, Any]:
    """What the names cover in a model, by the place of its name among them, and its own name."""
    parts = {}
    for place, name in enumerate(names):
        with suppress(ModelError):  # Other rows' models have it.
            for part in _entries(model, name):
                counts = part.ctype not in (pyo.Constraint, pyo.Objective) or is_active(part)
                if counts or part.name in also_inactive:
                    parts[place, part.name] = part
    return parts


def _entries(model: Any, name: str) -> list[Any]:
    """A last * may also end a name, since the variables of SMPS files have no indices."""
    if name.endswith("*"):
        parts = model.component_data_objects(_KINDS)
        if found := [part for part in parts if part.name.startswith(name[:-1])]:
            return found
    return find_entries(model, name, _KINDS)


def _models(program: StochasticProgram) -> Iterator[Any]:
    """A model of each shape that the rows have, the quickest to get first."""
    with borrowed(program.flat, plain_rows(program.frame.head(1))[0]) as built:
        first = built.model
    yield first
    traces, left = _traced_rows(program)
    yield from (trace.form.model for trace, _ in traces)
    yield from (build(program.flat, row).model for row in plain_rows(program.frame.iloc[left]))


def _traced_rows(
    program: StochasticProgram,
) -> tuple[list[tuple[Trace, ScenarioBatch]], np.ndarray]:
    """The batches that traces give, and the rows that must be built one by one."""
    if not program.work.on_arrays:
        return [], np.arange(len(program))
    return program.compiler().by_trace(program.frame)


def _columns(program: StochasticProgram, plan: np.ndarray, names: Sequence[str]) -> Columns:
    if names or (program.closed_form is None and program.batches is None):
        return _Reader(program, plan, names).columns()
    first = np.empty(len(program))
    if program.closed_form is None:
        costs, batches = solved_costs(program, plan[:, None]), program.batches or []
    else:
        costs, (traced, left) = RecourseEvaluator(program).costs(plan), _traced_rows(program)
        batches, first[left] = [batch for _, batch in traced], _built_costs(program, left, plan[0])
    for batch in batches:
        first[batch.rows] = _first_stage_costs(program, batch, plan)
    return {"cost": costs[:, 0], "first": first}


def _built_costs(program: StochasticProgram, rows: np.ndarray, decision: np.ndarray) -> list[float]:
    """First-stage costs. A closed form is there to spare the builds, so a few rows may do."""
    frame = program.frame.iloc[rows]

    def cost(row: Mapping[Any, Any]) -> float:
        return plain_path.leading_cost(build(program.flat, row, program.first_stage), decision)

    sample = frame.iloc[telling_rows(frame, _COMPARED_ROWS)] if len(frame) else frame
    costs = set(map(cost, plain_rows(sample)))
    return list(costs if len(costs) == 1 else map(cost, plain_rows(frame)))


def _first_stage_costs(program: StochasticProgram, batch: ScenarioBatch, plan: np.ndarray) -> Any:
    """By member, the objective's terms in the root's variables."""
    count, own = program.widths[0], of_rows(plan, batch.rows)
    varying = batch.varying[batch.varying < count]
    steady = np.delete(np.arange(count), varying)
    costs = (batch.table[:, : len(varying)] * own[:, varying]).sum(axis=1)
    return costs + own[:, steady] @ batch.base[steady]


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads named components off solved rows: many at once from arrays, and else one by one."""

    program: StochasticProgram
    plan: np.ndarray
    names: Sequence[str]

    def columns(self) -> Columns:
        columns: Columns = {}
        count, (traced, left) = len(self.program), _traced_rows(self.program)
        scaling = find_scaling([batch for _, batch in traced])
        with progress("evaluating", total=count - len(left)) as bar:
            for trace, batch in traced:
                for piece in pieces(batch):
                    if (found := self._traced(trace, piece, scaling)) is None:
                        left = np.append(left, piece.rows)
                    enter(columns, count, piece.rows, found or {})
                    bar.update(len(piece.rows))
        left = self._by_name(columns, left) if len(left) else left
        rows = list(zip(plain_rows(self.program.frame.iloc[left]), left.tolist(), strict=True))
        answers = ALONE.map(lambda item: self._built(*item), rows, "evaluating")
        for position, found in zip(left, answers, strict=True):
            enter(columns, count, [position], found)
        refuse_unbounded(self.program, columns["cost"])
        return columns

    def _by_name(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """Enter the rows whose compiled arrays hold all that is asked for. Returns the others.

        Those arrays have the variables and constraints, but no named expression or fixed variable.
        """
        some = self.program.take(rows)
        if not some.work.on_arrays:
            return rows
        try:
            with borrowed(some.flat, plain_rows(some.frame.head(1))[0], some.first_stage) as built:
                form, parts = extract(built), named_parts(built.model, self.names)
        except NotLinear:
            return rows
        held = {*map(id, form.variables), *map(id, form.constraints), id(built.objective)}
        found_all = len({place for place, _ in parts}) == len(self.names)
        if not (found_all and held.issuperset(map(id, parts.values()))):
            return rows
        names, done = form.names(), []
        for batch in some.batches or ():
            if list(map(set, batch.names)) != list(map(set, names)):
                continue
            own = replace(form, variables=_in_order(form.variables, names[0], batch.names[0]))
            own = replace(own, constraints=_in_order(form.constraints, names[1], batch.names[1]))
            asked = np.isin(list(map(id, own.variables)), list(map(id, parts.values())))
            asked[: batch.pattern.first] = False
            unused = ~batch.uses(np.flatnonzero(asked)).all(axis=1)
            for piece in pieces(replace(batch, rows=rows[batch.rows]).members(~unused)):
                optima, points = self._solve(piece, some.scaling, parts)
                values = dict(zip(map(id, own.variables), points.T, strict=True))
                found = self._from_arrays(parts, own, piece, optima, partial(_traced_value, values))
                enter(columns, len(self.program), piece.rows, found)
                done += piece.rows.tolist()
        return np.setdiff1d(rows, done)

    def _traced(self, trace: Trace, batch: ScenarioBatch, scaling: Scaling) -> Columns | None:
        parts, rows = named_parts(trace.form.model, self.names), self.program.frame.iloc[batch.rows]
        formulas = any(part.ctype is pyo.Expression for part in parts.values())
        # A trace's constraints were checked for an `is True`, but not its named expressions.
        if formulas and any(rows[name].dtype.kind == "b" for name in trace.symbols):
            return None
        optima, points = self._solve(batch, scaling, parts)
        known = trace.columns(rows) | dict(
            zip(map(id, trace.form.variables), points.T, strict=True)
        )
        try:
            with np.errstate(all="ignore"):
                value = partial(_traced_value, known)
                return self._from_arrays(parts, trace.form, batch, optima, value)
        except Exception:  # An expression that numpy cannot work out, such as an Expr_if.
            return None

    def _built(self, row: Mapping[Any, Any], position: int) -> Columns:
        problem, stage = self.program.flat, self.program.first_stage
        if self.program.work.on_arrays:
            with suppress(NotLinear):
                form = extract(build(problem, row, stage))
                vector, parts = (
                    checked_vector(form.entries, row),
                    named_parts(form.model, self.names),
                )
                batch = batch_of(form.pattern, form.names(), [position], [vector])
                optima, points = self._solve(batch, find_scaling([batch]), parts)
                for variable, value in zip(form.variables, points[0].tolist(), strict=True):
                    variable.set_value(value, skip_validation=True)
                return self._from_arrays(parts, form, batch, optima, plain_path.value_of)
        built, plan = build(problem, row, stage), self.plan[[position % len(self.plan)]]
        parts, cost = (
            named_parts(built.model, self.names),
            plain_path.model_costs(self.program, built, plan)[0],
        )
        first = plain_path.leading_cost(built, plan[0, : self.program.widths[0]])
        columns: Columns = {"cost": cost, "first": first}
        if not np.isfinite(cost):
            return columns | dict.fromkeys(parts, np.nan)
        duals, fixed = (
            plain_path.solved_duals(self.program, built) if _wants_duals(parts) else ({}, False)
        )
        columns |= {"integers fixed": 1.0} if fixed else {}
        return columns | self._read(
            parts, cost, duals, lambda part: without_noise(plain_path.value_of(part))
        )

    def _solve(
        self, batch: ScenarioBatch, scaling: Scaling, parts: Mapping[Any, Any]
    ) -> tuple[Optima, np.ndarray]:
        """The optima, and the members by all their variables."""
        plans, duals = self.plan[:, None], _wants_duals(parts)
        (optima,) = solve_batches([batch], scaling, plans, columns=None, duals=duals)
        return optima, np.hstack([self.plan[batch.rows % len(self.plan)], optima.points])

    def _from_arrays(
        self,
        parts: Mapping[Any, Any],
        form: StandardForm,
        batch: ScenarioBatch,
        optima: Optima,
        value: Callable[[Any], Any],
    ) -> Columns:
        costs, duals = optima.costs[:, 0], {}
        columns: Columns = {
            "cost": costs,
            "first": _first_stage_costs(self.program, batch, self.plan),
        }
        if _wants_duals(parts):
            priced = (id(form.constraints[i]) for i in np.flatnonzero(batch.pattern.recourse))
            duals = dict(zip(priced, optima.duals.T, strict=True))
            columns |= {"integers fixed": 1.0} if batch.pattern.has_integer_recourse else {}
        return columns | self._read(parts, costs, duals, value)

    def _read(
        self,
        parts: Mapping[Any, Any],
        costs: Any,
        duals: Mapping[int, Any],
        value: Callable[[Any], Any],
    ) -> Columns:
        """In the model's own sense."""
        sign = self.program.first_stage.sign
        columns: Columns = {}
        for key, part in parts.items():
            if part.ctype is pyo.Constraint:
                columns[key] = sign * duals.get(id(part), _NO_DUAL)
            elif part.ctype is pyo.Objective:
                columns[key] = sign * costs
            else:
                found = value(part)
                columns[key] = np.where(np.isfinite(found), found, np.nan)
        return columns


def _in_order(parts: Sequence[Any], names: Sequence[str], order: Sequence[str]) -> list[Any]:
    named = dict(zip(names, parts, strict=True))
    return [named[name] for name in order]


def _wants_duals(parts: Mapping[Any, Any]) -> bool:
    return any(part.ctype is pyo.Constraint for part in parts.values())


def _traced_value(known: dict[Any, np.ndarray], part: Any) -> np.ndarray:
    for variable in identify_variables(part, include_fixed=False):
        if id(variable) not in known:  # The model never uses it, so any value in its bounds does.
            low, high = (work_out(side, known) for side in (variable.lower, variable.upper))
            known[id(variable)] = np.clip(
                variable.value or 0.0, low, np.inf if high is None else high
            )
    return np.asarray(work_out(part, known), dtype=float)
