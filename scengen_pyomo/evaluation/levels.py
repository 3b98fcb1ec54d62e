"""`evaluate` under constraints that hold on average: the levels reached, and their prices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..data.blocks import margin_of_error
from ..data.table import plain_rows
from ..lp.result import Result, Status
from ..model.source import build
from ..program.audit import audit_optimum
from ..program.averages import Duals, Shared, duals_of, share_allowances
from ..program.plain_path import value_of
from ..program.reports import Columns, enter, named_parts
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.display import number
from ..support.errors import listing, notice

_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Levels:
    """For each constraint that holds on average, by its name.

    Attributes:
        bodies: Its body in each feasible row. `weights` are those rows'.
        limits: The means of its lower and upper sides, which are infinite where it has none.
        unmet: The names of those whose level cannot be met.
    """

    bodies: pd.DataFrame
    weights: np.ndarray
    limits: dict[str, tuple[float, float]]
    unmet: tuple[str, ...]

    @classmethod
    def of(cls, program: StochasticProgram, shared: Shared | None) -> Levels:
        averages = program.averages
        bodies = {average.name: average.body for average in averages}
        if shared is None:
            unknown = dict.fromkeys(bodies, (np.nan, np.nan))
            return cls(pd.DataFrame(np.nan, [0], list(bodies)), np.ones(1), unknown, ())
        table = pd.DataFrame(shared.values(list(bodies.values())), columns=list(bodies))
        weights = shared.program.probabilities
        sides = {name: [-np.inf, np.inf] for name in bodies}
        excesses = weights @ shared.values([average.excess for average in averages])
        for average, excess in zip(averages, excesses, strict=True):
            side = weights @ table[average.name] - average.sign * excess
            sides[average.name][average.sign > 0] = float(side)
        unmet = [
            average.name
            for average, is_unmet in zip(averages, shared.unmet, strict=True)
            if is_unmet
        ]
        return cls(
            table, weights, {name: (low, high) for name, (low, high) in sides.items()}, tuple(unmet)
        )

    def means(self) -> dict[str, float]:
        return {name: float(self.weights @ cells) + 0.0 for name, cells in self.bodies.items()}

    def intervals(self, confidence: float) -> dict[str, tuple[float, float]]:
        found = {}
        for name, mean in self.means().items():
            cells = self.bodies[name].to_numpy()
            margin = (
                0.0
                if np.isnan(mean)
                else margin_of_error(cells, self.weights, (1 + confidence) / 2)
            )
            found[name] = mean - margin, mean + margin
        return found

    def tell(self) -> None:
        if self.unmet:
            name, others = self.unmet[0], self.unmet[1:]
            notice(
                f"The decision cannot meet {name!r} on average: the best that it reaches is "
                f"{number(self.means()[name])}, where {asked(self.limits[name])} is asked for."
                + (f" Nor can it meet {listing(others)}." if others else "")
            )


def asked(limits: tuple[float, float]) -> str:
    """A constraint's sides, in words."""
    low, high = map(number, limits)
    if np.isinf(limits).any():
        return f"at most {high}" if limits[0] == -np.inf else f"at least {low}"
    return low if low == high else f"{low} to {high}"


def level_facts(evaluation: Any) -> dict[str, str]:
    """Lines for an `Evaluation`'s summary. Those that are not met come first."""
    names = sorted(evaluation.averages, key=lambda name: name not in evaluation.unmet)
    facts = {}
    for name in names[:_MOST_SHOWN]:
        interval = " to ".join(map(number, evaluation.average_intervals[name]))
        verdict = "not met" if name in evaluation.unmet else "met"
        facts[f"{name} on average"] = (
            f"{number(evaluation.averages[name])} ({interval}); "
            f"{asked(evaluation.average_limits[name])} is {verdict}"
        )
    rest = len(names) - _MOST_SHOWN
    return facts | ({"other averages": f"{rest:,} more"} if rest > 0 else {})


def columns_and_levels(
    program: StochasticProgram, plan: np.ndarray, names: Sequence[str], clock: Clock
) -> tuple[Columns, Levels]:
    """What `report_columns` gives, for rows that share the allowances; and the levels."""
    shared, count = share_allowances(program, plan), len(program)
    columns: Columns = {"cost": np.full(count, np.inf), "first": np.full(count, np.nan)}
    if shared is not None:
        costs = shared.costs()
        if program.work.on_arrays:
            cost = float(shared.program.probabilities @ costs)
            audit_optimum(shared.program, shared.points, Result(Status.OPTIMAL, cost), clock)
        first = shared.costs(slice(program.widths[0]))
        enter(columns, count, shared.rows, {"cost": costs, "first": first})
        for rows, found in _reports(shared, names) if names else ():
            enter(columns, count, shared.rows[rows], found)
    return columns, Levels.of(program, shared)


def _reports(shared: Shared, names: Sequence[str]) -> Iterator[tuple[Any, Columns]]:
    """Rows, and what was asked for in them. A row is built only for what its arrays lack."""
    program = shared.program
    rows, duals, sign = plain_rows(program.frame), None, program.first_stage.sign
    for index, (batch, points) in enumerate(zip(program.batches or (), shared.points, strict=True)):
        model = build(program.flat, rows[batch.rows[0]]).model
        parts = named_parts(model, names, also_inactive={a.name for a in program.averages})
        columns = dict(zip(batch.names.variables, points.T, strict=True))
        asked = np.flatnonzero(np.isin(batch.names.variables, [name for _, name in parts]))
        held = {batch.names.variables[j] for j in asked[batch.uses(asked).all(axis=0)]}
        lacking = []
        for key, part in parts.items():
            if part.ctype is pyo.Constraint:
                duals = duals or duals_of(shared)
                yield batch.rows, _dual_columns(shared, duals, index, key)
            elif part.ctype is pyo.Objective:
                yield batch.rows, {key: sign * shared.costs()[batch.rows]}
            elif part.name in held:
                yield batch.rows, {key: columns[part.name]}
            else:
                lacking.append(key)
        for member, row in enumerate(batch.rows if lacking else ()):
            model = build(program.flat, rows[row]).model
            for variable in model.component_data_objects(pyo.Var):
                if variable.name in columns and not variable.fixed:
                    variable.set_value(columns[variable.name][member], skip_validation=True)
            own = named_parts(model, names)
            yield [row], {key: value_of(own[key]) for key in lacking if key in own}


def _dual_columns(shared: Shared, duals: Duals | None, index: int, key: tuple[int, str]) -> Columns:
    """In Pyomo's sign. An average has one dual for all rows."""
    program, name = shared.program, key[1]
    batch, sign = (program.batches or [])[index], program.first_stage.sign
    found: Columns = {"integers fixed": 1.0} if batch.pattern.has_integer_recourse else {}
    if duals is None:
        return found | {key: np.nan}
    if name in batch.names.constraints:
        own = batch.names.constraints.index(name)
        return found | {
            key: sign * duals.by_batch[index][:, own] if batch.pattern.recourse[own] else np.inf
        }
    signs = [average.sign * (average.name == name) for average in program.averages]
    return found | {key: sign * float(duals.averages @ signs)}
