"""Units in which a solver's absolute tolerances mean the same for every model.

Most models are left as they are. All factors are powers of two, so scaling loses no digit.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import differentiate, replace_expressions
from pyomo.repn import generate_standard_repn

from ..model.problem import Problem, changed
from ..model.source import RowModel

# In bits: the sizes that numbers are moved into, and those that call for a move at all.
_COMFORTABLE, _TOLERABLE = (-3, 7), (-13, 20)
_MOST_NAMED_ENTRIES = 30_000
_COSTS, _NONE = ("row", ""), ("none", "")


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's objective, variable or constraint is the solver's times its unit here."""

    objective: float = 1.0
    units: dict[tuple[str, str], float] = field(default_factory=dict)

    def of(self, part: Any) -> float:
        if not self.units or (part.ctype is pyo.Var and part.is_integer()):
            return 1.0
        kind = "column" if part.ctype is pyo.Var else "row"
        family = self.units.get((kind, part.parent_component().name), 1.0)
        return self.units.get((kind, part.name), family)

    def applied(self, problem: Problem) -> Problem:
        return changed(problem, self._apply) if self.objective != 1 or self.units else problem

    def _apply(self, built: RowModel) -> None:
        model, swaps = built.model, {}
        for variable in model.component_data_objects(pyo.Var) if self.units else ():
            if (unit := self.of(variable)) != 1:
                swaps[id(variable)] = unit * variable
                low, high = (
                    None if b is None else b / unit for b in (variable.lower, variable.upper)
                )
                variable.domain, variable.bounds = pyo.Reals, (low, high)
                if variable.value is not None:
                    variable.set_value(variable.value / unit, skip_validation=True)

        def swapped(expression: Any) -> Any:
            return replace_expressions(expression, swaps, False, False) if swaps else expression

        for named in model.component_data_objects(pyo.Expression) if swaps else ():
            named.set_value(None if named.expr is None else swapped(named.expr))
        for rule in model.component_data_objects(pyo.Constraint, active=True) if self.units else ():
            unit, (low, body, high) = self.of(rule), rule.to_bounded_expression()
            low, high = (None if side is None else side / unit for side in (low, high))
            body = swapped(body) / unit
            rule.set_value(body == high if rule.equality else (low, body, high))
        built.objective.set_value(swapped(built.objective.expr) / self.objective)


def find_scaling(samples: Sequence[RowModel]) -> Scaling:
    """From the models of a few rows. Each number counts at its largest among them."""
    entries = [entry for built in samples for entry in _entries(built)]
    bits = np.log2(np.array([abs(entry[2]) for entry in entries], dtype=float))
    capped = np.array([entry[3] > 0 for entry in entries], dtype=bool)
    costs = np.array([entry[0] is None for entry in entries], dtype=bool)
    units = {}
    if (~costs & ((bits < _TOLERABLE[0]) | capped & (bits > _TOLERABLE[1]))).any():
        units = _balanced(entries, bits)
    columns = Scaling(units=units)
    sizes = [abs(value) * columns.of(x) for rule, x, value, _ in entries if rule is None]
    if not sizes:
        return columns
    low, high = np.log2(np.quantile(sizes, 0.1, method="lower")), np.log2(max(sizes))
    if -7 <= low <= 10 and high <= 24:
        return columns
    # Small costs must stand clear of the tolerances, as far as the largest allows.
    return Scaling(2.0 ** round(max(low, high - 27)), units)


def _entries(built: RowModel) -> list[tuple[Any, Any, float, float]]:
    """Constraint, variable, number, and how much it matters that the number is not too large.

    A bound, a big M or a huge right-hand side may stand for infinity.
    """
    entries, seen = [], {}
    for rule in built.model.component_data_objects(pyo.Constraint, active=True):
        slopes, constant = _slopes(rule.body)
        for x, value in slopes:
            entries.append((rule, x, value, float(rule.equality or not x.is_integer())))
            seen[id(x)] = x
        for side in {rule.lb, rule.ub} - {None}:
            counts = rule.equality or abs(side - constant) < 2 ** _TOLERABLE[1]
            entries.append((rule, None, side - constant, 0.25 * counts))
    for x, value in _slopes(built.objective.expr)[0]:
        entries.append((None, x, value, 0.25))
        seen[id(x)] = x
    for x in seen.values():
        entries += [(x, None, side, 0.0) for side in x.bounds if side and not x.is_integer()]
    # A difference that should be 0 leaves dust.
    return [entry for entry in entries if 1e-14 < abs(entry[2]) < np.inf]


def _slopes(expression: Any) -> tuple[list[tuple[Any, float]], float]:
    terms = generate_standard_repn(expression, quadratic=False)
    slopes = list(zip(terms.linear_vars, terms.linear_coefs, strict=True))
    if curved := list(terms.nonlinear_vars):
        own = [x.value for x in curved]
        for x in curved:
            x.set_value(float(np.clip(1, x.lb, x.ub)) if x.bounds != (None, None) else 1, True)
        with suppress(Exception):  # Not every function has a slope there.
            slopes += zip(curved, differentiate(terms.nonlinear_expr, wrt_list=curved), strict=True)
        for x, value in zip(curved, own, strict=True):
            x.set_value(value, skip_validation=True)
    return slopes, terms.constant


def _balanced(entries: list[Any], bits: np.ndarray) -> dict[tuple[str, str], float]:
    """The units that leave the fewest bits outside the comfortable range, by a linear program."""
    from scipy import optimize, sparse

    def key(part: Any) -> tuple[str, str]:
        if part.ctype is pyo.Var and part.is_integer():
            return _NONE
        named = part if len(entries) <= _MOST_NAMED_ENTRIES else part.parent_component()
        return "column" if part.ctype is pyo.Var else "row", named.name

    largest: dict[Any, tuple[float, float]] = {}
    for (rule, x, _, weight), size in zip(entries, bits.tolist(), strict=True):
        # An integer's name keeps its entry apart from the right-hand side's.
        whole = x is not None and x.is_integer() and x.parent_component().name
        pair = (_COSTS if rule is None else key(rule), _NONE if x is None else key(x), whole)
        largest[pair] = max(largest.get(pair, (-np.inf, 0.0)), (size, weight))
    place = {name: j for j, name in enumerate(dict.fromkeys(n for p in largest for n in p[:2]))}
    size, weight = np.array(list(largest.values())).T
    count, lines = len(place), np.arange(len(size))
    # In the new units an entry has size + shift @ (log2 of the units) bits.
    by, of = ([place[pair[side]] for pair in largest] for side in (0, 1))
    shape = (len(size), count)
    shift = sparse.csr_array((np.ones(len(size)), (lines, of)), shape)
    shift -= sparse.csr_array((np.ones(len(size)), (lines, by)), shape)
    shift, own = sparse.hstack([shift, -shift]), -sparse.eye_array(len(size))
    moving = [1e9 if name == _NONE else 0.01 for name in place]
    found = optimize.linprog(
        np.concatenate([moving, moving, np.full(len(size), 2.0), weight]),
        sparse.block_array([[-shift, own, None], [shift, None, own]]),
        np.concatenate([size - _COMFORTABLE[0], _COMFORTABLE[1] - size]),
    )
    moves = np.rint(found.x[:count] - found.x[count : 2 * count]) if found.success else ()
    return {n: 2.0**move for n, move in zip(place, moves, strict=False) if move and n != _COSTS}
