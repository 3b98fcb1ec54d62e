"""What a scenario creator has attached to a model for mpi-sppy: reading it, and taking it off."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from ...support.errors import ModelError
from ..walkers import generate_standard_repn

PREFIX = "_mpisppy_"


@dataclass(frozen=True)
class ScenarioPath:
    """A scenario's nodes from the root, and the names of each one's non-anticipative variables."""

    probability: float | None
    nodes: tuple[str, ...]
    variables: list[list[str]]


def path_of(model: Any, label: str) -> ScenarioPath:
    nodes = getattr(model, "_mpisppy_node_list", None)
    nodes = nodes if isinstance(nodes, list | tuple) else []
    if not nodes or not all(hasattr(node, "nonant_vardata_list") for node in nodes):
        raise ModelError(
            f"The model of {label!r} has no _mpisppy_node_list of ScenarioNodes. Attach the first "
            "stage, as in sputils.attach_root_node(model, model.first_cost, [model.x])."
        )
    if getattr(getattr(model, "_mpisppy_data", None), "has_variable_probability", False):
        raise ModelError(
            f"The model of {label!r} uses variable_probability, which is not supported. "
            "Solve it with mpi-sppy itself."
        )
    probability = _probability(model, label)
    strip(model)
    listed: set[int] = set()
    variables = []
    for node in nodes:
        # Just what mpi-sppy's extensive form ties: supplementary variables, but no surrogates.
        tied = [v for v in node.nonant_vardata_list if v not in node.surrogate_vardatas]
        new = {id(v): v for v in tied + node.nonant_ef_suppl_vardata_list if id(v) not in listed}
        if any(variable.model() is not model for variable in new.values()):
            raise ModelError(
                f"The node {node.name!r} of {label!r} lists variables of another model. "
                "List those of the model that is returned."
            )
        listed.update(new)
        variables.append(_short_names(list(new.values())))
    return ScenarioPath(probability, tuple(str(node.name) for node in nodes), variables)


def strip(model: Any) -> Any:
    """Take mpi-sppy's notes off. Parts of the model itself, such as CVaR's, lose the prefix."""
    for name in [name for name in vars(model) if name.startswith(PREFIX)]:
        part = model.component(name)
        delattr(model, name)
        if part is not None and name not in ("_mpisppy_data", "_mpisppy_model"):
            model.add_component(unique_component_name(model, name.removeprefix(PREFIX)), part)
    return model


def numbers_of(model: Any) -> str:
    """A model's numbers as text, to tell whether two calls gave the same model."""
    numbers: list[Any] = [
        (variable.bounds, variable.fixed and variable.value)
        for variable in model.component_data_objects(pyo.Var)
    ]
    for part in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        try:
            is_row = part.ctype is pyo.Constraint
            terms = generate_standard_repn(part.body if is_row else part.expr)
            numbers += [terms.constant, terms.linear_coefs, terms.quadratic_coefs]
            numbers += [str(terms.nonlinear_expr), is_row and (part.lb, part.ub)]
        except (ValueError, TypeError, ArithmeticError):  # It shows when the model is solved.
            continue
    return repr(numbers)


def declared_probability(model: Any) -> Any:
    return getattr(model, "_mpisppy_probability", None)


def staged_variables(model: Any) -> list[Any]:
    """The values of the non-anticipative variables, node by node."""
    return [v for node in model._mpisppy_node_list for v in node.nonant_vardata_list]


def staged_places(model: Any) -> dict[int, tuple[str, int]]:
    """By id, each non-anticipative variable's node and its position there."""
    return {
        id(variable): (node.name, position)
        for node in model._mpisppy_node_list
        for position, variable in enumerate(node.nonant_vardata_list)
    }


def _probability(model: Any, label: str) -> float | None:
    given = declared_probability(model)
    if given is None or (isinstance(given, str) and given == "uniform"):
        return None
    try:
        probability = float(given() if callable(given) else given)
    except (TypeError, ValueError):
        probability = math.nan
    if not 0 <= probability < math.inf:
        raise ModelError(
            f"The _mpisppy_probability of {label!r} is {given!r}. "
            "Make it a number of zero or more, or 'uniform'."
        )
    return probability


def _short_names(variables: list[Any]) -> list[str]:
    """A variable's own name where all its entries are listed, since each name costs a look-up."""
    entries: dict[int, list[Any]] = {}
    for variable in variables:
        entries.setdefault(id(variable.parent_component()), []).append(variable)
    names = []
    for listed in entries.values():
        component = listed[0].parent_component()
        names += (
            [component.name] if len(listed) == len(component) else [entry.name for entry in listed]
        )
    return names
