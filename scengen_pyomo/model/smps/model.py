"""The core as a Pyomo model, with one row's numbers in its random entries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from ..mpisppy.annotations import PREFIX
from ..source import ModelSource
from .core import INFINITE, Core
from .stoch import Entry


def _plain_name(component: Any) -> str:
    """Pyomo would put a name such as X0.1 in quotes."""
    block = component.parent_block()
    on_top = block is None or block.parent_block() is None
    return component.getname(fully_qualified=not on_top)


class _Variable(ScalarVar):
    name = property(_plain_name)


class _Constraint(ScalarConstraint):
    name = property(_plain_name)


class _Model(pyo.ConcreteModel):
    def find_component(self, label: Any) -> Any:
        found = self.component(label) if isinstance(label, str) else None
        return super().find_component(label) if found is None else found


class Builder(ModelSource):
    """A `Problem`'s build. It only does arithmetic on the row, so one trace serves all rows."""

    only_computes = True

    def __init__(self, core: Core, entries: Iterable[Entry]) -> None:
        self._core, self._entries = core, list(entries)
        reserved = set(dir(_Model()))
        taken = {*reserved, *core.columns, *core.rows}
        self.variables = [_free_name(name, reserved, taken) for name in core.columns]
        reserved.update(self.variables)
        self._rows = [_free_name(name, reserved, taken) for name in core.rows]

    def __call__(self, row: Mapping[Any, Any]) -> Any:
        core = self._core
        terms, rhs, ranges = list(core.terms), dict(core.rhs), dict(core.ranges)
        low, high = list(core.low), list(core.high)
        for kind, i, j, name in self._entries:
            if kind in ("rhs", "range"):
                (rhs if kind == "rhs" else ranges)[i] = row[name]
            elif i >= 0:
                if terms[i] is core.terms[i]:
                    terms[i] = dict(terms[i])
                terms[i][j] = row[name]
            if kind in ("lower", "fixed"):
                low[j] = row[name]
            if kind in ("upper", "fixed"):
                high[j] = row[name]
        model = _Model(name="smps")
        variables = []
        for j, name in enumerate(self.variables):
            variable = _Variable(domain=pyo.Integers if j in core.integer else pyo.Reals)
            model.add_component(name, variable)
            variable.lower, variable.upper = _limits(low[j], high[j])
            variables.append(variable)
        for i, name in enumerate(self._rows):
            pairs = terms[i].items() or [(0, 0.0)]  # Pyomo refuses a row without variables.
            body = [MonomialTermExpression((value, variables[j])) for j, value in pairs]
            if i == core.objective:
                constant = [-rhs[i]] if i in rhs else []
                sense = pyo.maximize if core.maximise else pyo.minimize
                objective = pyo.Objective(expr=LinearExpression(body + constant), sense=sense)
                model.add_component(name, objective)
            elif core.kinds[i] != "N":
                sides = _relation(
                    core.kinds[i], LinearExpression(body), rhs.get(i, 0.0), ranges.get(i)
                )
                if sides is not None:
                    model.add_component(name, _Constraint(expr=sides))
        return model


def _free_name(name: str, reserved: set[str], taken: set[str]) -> str:
    """The file's name, with underscores added if a model already has something of that name."""
    if name.startswith(PREFIX):
        name = "smps" + name
    elif name not in reserved:
        return name
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _limits(low: Any, high: Any) -> tuple[Any, Any]:
    """None for a number that stands for infinity. A symbol is not looked at."""
    return (
        None if type(low) is float and low <= -INFINITE else low,
        None if type(high) is float and high >= INFINITE else high,
    )


def _relation(kind: str, body: Any, rhs: Any, span: Any) -> tuple[Any, ...] | None:
    """A row of type L, G or E with its range `span`, as Pyomo's tuple. None if it is free."""
    if span is None and kind == "E":
        return body, rhs
    if span is None:
        low, high = (None, rhs) if kind == "L" else (rhs, None)
    elif kind == "E":  # The sign of the range tells the side.
        low, high = rhs + (span - abs(span)) / 2, rhs + (span + abs(span)) / 2
    else:
        low, high = (rhs - abs(span), rhs) if kind == "L" else (rhs, rhs + abs(span))
    low, high = _limits(low, high)
    return None if low is None and high is None else (low, body, high)
