"""Constraints that a Pyomo extensive form needs once for a node, and not for each scenario.

Each scenario has its own copy of a node's variables, and equalities tie the copies together. An
equality on those variables alone is then stated many times over. A linear solver's presolve drops
the repeats, but an interior-point method for nonlinear models needs independent equalities.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from ..model.mpisppy.annotations import staged_places


def drop_repeated_constraints(scenarios: Sequence[Any]) -> None:
    """Deactivate each constraint on tied variables alone that an earlier scenario has stated."""
    stated: set[Hashable] = set()
    for model in scenarios:
        places = staged_places(model)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if (body := _prefix_form(constraint.body, places)) is None:
                continue
            if (statement := (constraint.lb, body, constraint.ub)) in stated:
                constraint.deactivate()
            stated.add(statement)


def _prefix_form(expression: Any, places: Mapping[int, Hashable]) -> Hashable | None:
    """The operators, numbers and variables' places in order. None if a variable has no place."""
    tokens: list[Any] = []
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if type(node) in native_types:
            tokens.append(node)
        elif node.is_named_expression_type():
            waiting.append(node.expr)
        elif node.is_expression_type():
            tokens.append((type(node), node.getname(), node.nargs()))
            waiting.extend(node.args)
        elif node.is_fixed():
            tokens.append(pyo.value(node, exception=False))
        elif id(node) in places:
            tokens.append(places[id(node)])
        else:
            return None
    return tuple(tokens)
