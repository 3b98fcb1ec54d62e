"""What a policy remembers of its model, to tell whether another one is the same."""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from ..data.table import plain_rows
from ..model.problem import Problem
from ..model.source import RowModel, build, limits
from ..model.stages import stage_variables, steps_for
from ..model.walkers import generate_standard_repn, identify_variables
from ..support.errors import ModelError, listing
from ..support.tolerances import OBJECTIVE_TOLERANCE

_INFINITE = 1e300


def signature(problem: Problem, frame: pd.DataFrame) -> dict[str, Any]:
    """The sense, the stages, and a sum over each component's numbers in the frame's first row."""
    built = build(problem, plain_rows(frame.head(1))[0])
    sees = [[], *steps_for(problem, frame)[:-1]]
    stages = [
        {"sees": list(map(str, columns)), "decides": [variable.name for variable in variables]}
        for columns, variables in zip(sees, stage_variables(problem, built), strict=True)
    ]
    sums: dict[str, float] = {}
    for name, role, number in _numbers(built):
        component = re.sub(r"\[.*?\]", "", name)
        # On a logarithmic scale a huge bound hides no change to a small cost.
        size = math.asinh(max(-_INFINITE, min(number, _INFINITE)))
        sums[component] = sums.get(component, 0.0) + _weight(f"{name} {role}") * size
    return {"sense": "min" if built.sign == 1 else "max", "stages": stages, "sums": sums}


def _weight(text: str) -> float:
    return 1 + zlib.crc32(text.encode()) / 2**32


def _numbers(built: RowModel) -> Iterator[tuple[str, str, float]]:
    """Each number of the model, with its owner's name and its role there."""
    variables = list(built.model.component_data_objects(pyo.Var))
    for variable in variables:
        low, high = limits(variable)
        yield from _sides(variable.name, low, high)
        yield variable.name, "integer", variable.is_integer()
    for variable in built.first:
        variable.unfix()
    constraints = built.model.component_data_objects(pyo.Constraint, active=True)
    parts = [(built.objective, built.objective.expr), *((one, one.body) for one in constraints)]
    for part, expression in parts:
        terms = generate_standard_repn(expression, quadratic=False)
        for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
            yield part.name, variable.name, coefficient
        constant = terms.constant + _curved(terms.nonlinear_expr)
        low, high = (0, 0) if part is built.objective else limits(part)
        yield from _sides(part.name, low - constant, high - constant)


def _sides(name: str, low: float, high: float) -> Iterator[tuple[str, str, float]]:
    """A side that is absent has a role of its own, so that it differs from a side of 0."""
    for role, side in ("lower", low), ("upper", high):
        yield (name, role, side) if math.isfinite(side) else (name, f"no {role}", 1)


def _curved(expression: Any) -> float:
    """The terms that are not linear, where each variable has its weight for a value."""
    if expression is None:
        return 0.0
    for variable in identify_variables(expression, include_fixed=False):
        variable.set_value(_weight(variable.name), skip_validation=True)
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):  # That point is outside their domain.
        return 0.0


def check_fit(saved: Mapping[str, Any], problem: Problem, frame: pd.DataFrame) -> None:
    """Refuse a problem whose `signature` on the policy's own rows is not the saved one."""
    try:
        cause = _difference(saved, signature(problem, frame))
    except ModelError as error:
        cause = f"On the policy's own columns it fails. {error}"
    if cause:
        raise ModelError(
            f"The policy was made for another model. {cause} Use the model that it was made "
            "for, or solve again."
        )


def _difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    if (counts := [len(one["stages"]) - 1 for one in (then, now)])[0] != counts[1]:
        return "That had {:,} later_stages, and this has {:,}.".format(*counts)
    if then["sense"] != now["sense"]:
        return f"That {then['sense']}imised, and this {now['sense']}imises."
    for number, stages in enumerate(zip(then["stages"], now["stages"], strict=True), 1):
        for verb in ("sees", "decides"):
            for old, new in zip_longest(*(stage[verb] for stage in stages)):
                if old != new:
                    old, new = (repr(name) if name else "nothing more" for name in (old, new))
                    return f"Its stage {number} {verb} {old}, where this one's {verb} {new}."
    changed = [
        name
        for name in {**then["sums"], **now["sums"]}
        if not math.isclose(
            *(one["sums"].get(name, 0.0) for one in (then, now)),
            rel_tol=OBJECTIVE_TOLERANCE,
            abs_tol=OBJECTIVE_TOLERANCE**2,
        )
    ]
    return f"The numbers in {listing(changed)} differ." if changed else ""
