"""Constraints that hold on average over the scenarios, and not in each.

In a row's model such a constraint gives way to free variables: one that equals its body, and for
each of its sides one that equals the excess over that side. So no row enforces it. The extensive
form then requires that the mean of each excess is at most 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.param import ParamData

from ..support.errors import ModelError, listing
from .components import is_active
from .naming import find_entries

_BLOCK = "_on_average"


class Average(NamedTuple):
    """One side of a constraint: `sign` is 1 for an upper side, and -1 for a lower one.

    `body` and `excess` name the variables. The excess is sign * (body - side).
    """

    name: str
    sign: int
    body: str
    excess: str


def free_averages(model: Any, names: Sequence[str]) -> None:
    """Put the variables in the place of the named constraints, unless that has been done."""
    if not names or model.component(_BLOCK) is not None:
        return
    constraints: dict[str, Any] = {}
    for name in names:
        if not (own := [c for c in find_entries(model, name, (pyo.Constraint,)) if is_active(c)]):
            raise ModelError(
                f"on_average names {name!r}, which has no active entry. It must be a plain "
                "constraint in every row's model, and not one of a Disjunct."
            )
        constraints |= {constraint.name: constraint for constraint in own}
    model.add_component(_BLOCK, block := pyo.Block())
    block.body, block.excess = (pyo.Var(pyo.Any, dense=False) for _ in range(2))
    block.body_of, block.excess_of = (pyo.Constraint(pyo.Any) for _ in range(2))
    for name, constraint in constraints.items():
        low, body, high = constraint.to_bounded_expression()
        block.body_of[name] = block.body[name] - body == 0
        for sign, side in (-1, low), (1, high):
            number = side.value if isinstance(side, ParamData) else side
            if side is not None and not (isinstance(number, float) and math.isinf(number)):
                block.excess_of[name, sign] = block.excess[name, sign] - sign * (body - side) == 0
        constraint.deactivate()


def averages_of(model: Any) -> tuple[Average, ...]:
    block = model.component(_BLOCK)
    return tuple(
        Average(name, sign, block.body[name].name, variable.name)
        for (name, sign), variable in (() if block is None else block.excess.items())
    )


def require_averages_among(variables: Iterable[str], averages: Sequence[Average]) -> None:
    """Refuse a row whose variables are not those of just these averages."""
    own = {name for name in variables if name.startswith(f"{_BLOCK}.excess")}
    _require_equal(own, {average.excess for average in averages})


def join_averages(
    form: Any, blocks: Sequence[Any], weights: Sequence[float], units: Mapping[str, float]
) -> None:
    """Add the constraints to a Pyomo extensive form, whose scenarios are these blocks.

    `units` are those in which the solver will get the variables. Each mean takes its excess's.
    """
    if blocks[0].component(_BLOCK) is None:
        return
    excesses = [block.component(_BLOCK).excess for block in blocks]
    for excess in excesses:
        _require_equal(set(excess), set(excesses[0]))
    form.add_component(f"{_BLOCK}_means", means := pyo.Constraint(pyo.Any))
    for key, variable in excesses[0].items():
        unit = units.get(f"{_BLOCK}.{variable.local_name}", 1.0)
        terms = (weight * excess[key] for weight, excess in zip(weights, excesses, strict=True))
        means[key] = sum(terms) / unit <= 0


def _require_equal(found: set[Any], usual: set[Any]) -> None:
    if differing := sorted(str(key).removeprefix(f"{_BLOCK}.excess") for key in found ^ usual):
        raise ModelError(
            "The constraints of on_average must be in every row's model, with the same sides, and "
            f"{listing(differing)} is not. Where a row should not count, give the constraint a "
            "body that equals its side."
        )
