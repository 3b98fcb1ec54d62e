"""The components that a model may hold. Others are transformed, or refused by name."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import StreamBasedExpressionVisitor, replace_expressions
from pyomo.gdp import Disjunct

from ..support.errors import ModelError
from ..support.output import muted
from .walkers import identify_variables

BLOCKS = (pyo.Block, Disjunct)
# These kinds either are the linear model or put no condition on it.
PLAIN = frozenset(
    {"Var", "Constraint", "Objective", "Block", "Expression", "Param", "Suffix", "Set", "RangeSet"}
    | {"SetOf", "BuildAction", "BuildCheck", "Piecewise", "Port", "BooleanVar", "ContinuousSet"}
)
_FOR_THE_SOLVER = frozenset({"SOSConstraint", "ExternalFunction"})
# In order, since one transformation may leave the next one's kind behind.
_TRANSFORMATIONS = {
    "Arc": "network.expand_arcs",
    "Complementarity": "mpec.simple_disjunction",
    "PiecewiseLinearFunction": "contrib.piecewise.inner_repn_gdp",
    "LogicalConstraint": "contrib.logical_to_disjunctive",
    "Disjunction": "gdp.bigm",
}
_CURES = {
    "DerivativeVar": "Discretise the model in build, as with 'dae.finite_difference'.",
    "Integral": "Discretise the model in build, as with 'dae.finite_difference'.",
    "Disjunct": "Put it in a Disjunction, or deactivate it.",
}
_TAKE_SOS = ("gurobi", "cplex", "xpress", "scip")


def kinds(model: Any) -> dict[str, Any]:
    return {kind.__name__: kind for kind in model.collect_ctypes(active=True)}


def is_active(part: Any) -> bool:
    """Whether a component, and every block above it, is active."""
    return part is None or (part.active and is_active(part.parent_block()))


def standardise(model: Any, solver: str) -> None:
    """Turn logic, disjunctions, arcs and special ordered sets into plain constraints."""
    present = kinds(model).keys()
    if "BooleanVar" in present:
        _give_binaries(model)
    if not present <= PLAIN:
        for kind, transformation in _TRANSFORMATIONS.items():
            if (component := _first(model, kind)) is not None:
                _transform(model, component, kind, transformation)
        if "SOSConstraint" in kinds(model) and not any(name in solver for name in _TAKE_SOS):
            for members in list(model.component_data_objects(pyo.SOSConstraint, active=True)):
                _as_binaries(model, members)
        for kind in sorted(kinds(model).keys() - PLAIN - _FOR_THE_SOLVER):
            if (component := _first(model, kind)) is not None:
                raise ModelError(
                    f"The model has the active {kind} {component.parent_component().name!r}, "
                    "which a solver would ignore. "
                    + _CURES.get(kind, "Turn it into plain constraints in build.")
                )
    _check_domains(model)


def _first(model: Any, kind: str) -> Any:
    if (ctype := kinds(model).get(kind)) is None:
        return None
    return next(model.component_data_objects(ctype, active=True), None)


def _give_binaries(model: Any) -> None:
    """Give each Boolean its binary. Pyomo would number them by first use, which varies by row."""
    for component in list(model.component_objects(pyo.BooleanVar, active=True)):
        lacking = [
            index for index, flag in component.items() if flag.get_associated_binary() is None
        ]
        if not lacking:
            continue
        block = component.parent_block()
        binaries = pyo.Var(*([lacking] if component.is_indexed() else []), within=pyo.Binary)
        block.add_component(
            unique_component_name(block, f"{component.local_name}_binary"), binaries
        )
        for index in lacking:
            component[index].associate_binary_var(binaries[index])
            if component[index].fixed:
                binaries[index].fix(int(component[index].value))


def _transform(model: Any, component: Any, kind: str, transformation: str) -> None:
    name = component.name
    try:
        with muted():
            if kind in ("LogicalConstraint", "Disjunction"):
                _lower_logic(model)
            if kind != "LogicalConstraint":
                pyo.TransformationFactory(transformation).apply_to(model)
    except Exception as error:
        reason = textwrap.shorten(str(error), 300).rstrip(".")
        raise ModelError(
            f"The {kind} {name!r} cannot be turned into plain constraints by {transformation!r}: "
            f"{reason}. Bound its variables, or transform it in build."
        ) from error


def _lower_logic(model: Any) -> None:
    """Entry by entry: given an indexed component, Pyomo enforces its deactivated entries too."""
    search = {"ctype": pyo.LogicalConstraint, "active": True, "descend_into": BLOCKS}
    targets = list(model.component_data_objects(**search))
    pyo.TransformationFactory(_TRANSFORMATIONS["LogicalConstraint"]).apply_to(
        model, targets=targets
    )
    for component in list(model.component_objects(**search)):
        component.deactivate()


def _as_binaries(model: Any, members: Any) -> None:
    """A special ordered set, by one binary for each run of members that may be other than 0."""
    variables = [variable for variable, _ in sorted(members.get_items(), key=lambda item: item[1])]
    bounds = _implied_bounds(variables, [members.parent_block(), model])
    if bounds is None:
        return  # A solver that cannot take it says so.
    level, block = members.level, pyo.Block()
    model.add_component(f"_sos_{members.name}", block)
    block.run = pyo.Var(range(max(len(variables) - level + 1, 1)), within=pyo.Binary)
    block.rules = pyo.ConstraintList()
    block.rules.add(sum(block.run.values()) == 1)
    for place, (variable, (low, high)) in enumerate(zip(variables, bounds, strict=True)):
        allowed = sum(on for start, on in block.run.items() if start <= place < start + level)
        block.rules.add(variable <= high * allowed)
        if low < 0:
            block.rules.add(variable >= low * allowed)
    members.deactivate()


def _implied_bounds(variables: list[Any], blocks: Iterable[Any]) -> list[Any] | None:
    """Finite bounds, by feasibility-based bound tightening where needed. None if it finds none."""
    from pyomo.contrib.fbbt.fbbt import fbbt

    bounds = list(map(_range, variables))
    for block in blocks:
        if any(None in pair for pair in bounds):
            everything = list(block.model().component_data_objects(pyo.Var))
            own = [(variable.lower, variable.upper) for variable in everything]
            try:
                with muted():
                    fbbt(block)
                bounds = list(map(_range, variables))
            except InfeasibleConstraintException:  # Any bounds will do to show that.
                bounds = [(low or 0, high or 0) for low, high in bounds]
            except Exception:  # It does not know every kind of expression.
                pass
            for variable, pair in zip(everything, own, strict=True):
                variable.bounds = pair
    return None if any(None in pair for pair in bounds) else bounds


def _range(variable: Any) -> tuple[Any, Any]:
    return (variable.value, variable.value) if variable.fixed else variable.bounds


def _check_domains(model: Any) -> None:
    known = set()
    for component in model.component_objects(pyo.Var):
        for variable in component.values():
            if id(domain := variable.domain) in known or variable.fixed:
                continue
            low, _, step = domain.get_interval()
            if step != 0 and (step != 1 or (low or 0) % 1):
                raise ModelError(
                    f"The domain of {variable.name!r} is neither an interval nor a range of "
                    "integers, so a solver would not keep to it. Use an integer variable for the "
                    "step, as in 0.5 + m.steps, or a binary for each value."
                )
            known.add(id(domain))


def refuse_foreign(model: Any, parts: Iterable[Any]) -> None:
    """Refuse variables of another model, which all scenarios would share."""
    for part in {id(part.parent_component()): part for part in parts}.values():
        if part.model() is not model.model():
            raise ModelError(
                f"The model uses {part.name!r}, which belongs to another model, or to none, so "
                "all scenarios would share it. Declare it on the model that build returns."
            )


def check_own_parts(model: Any) -> None:
    for item in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        refuse_foreign(model, identify_variables(item.expr, include_fixed=False))


def freeze_foreign(model: Any) -> None:
    """Put in the values of other models' Params, fixed variables and named expressions.

    The next call of `build` may change them, before this model is read.
    """
    root = model.model()
    foreign: list[Any] = []

    def note(node: Any) -> None:
        if isinstance(node, ComponentData) and node.model() is not root:
            foreign.append(node)

    walker = StreamBasedExpressionVisitor(enterNode=note)

    def frozen(expression: Any) -> Any:
        foreign.clear()
        if type(expression) not in native_types:
            walker.walk_expression(expression)
        if not foreign:
            return None
        leaves = (part for part in foreign if not part.is_expression_type() and part.is_fixed())
        # This also writes out the named expressions.
        return replace_expressions(expression, {id(part): pyo.value(part) for part in leaves})

    holders = (pyo.Constraint, pyo.Objective, pyo.Expression)
    for item in model.component_data_objects(holders, active=True, descend_into=BLOCKS):
        if (expression := frozen(item.expr)) is not None:
            item.set_value(expression)
    for variable in model.component_data_objects(pyo.Var):
        for side in ("lower", "upper"):
            if (bound := frozen(getattr(variable, side))) is not None:
                setattr(variable, side, bound)
