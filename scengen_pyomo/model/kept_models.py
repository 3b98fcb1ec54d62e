"""A `build` that sets and returns one model, and the slips that would then go unseen."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters

from ..data.families import member_name
from ..support.errors import ModelError, listing, notice

# A kind, a component's name and an index.
Key = tuple[str, str, Any]

_DATA = (Number, dict, list, tuple, np.ndarray, pd.Series)
_CONDITIONS = (pyo.Constraint, pyo.Objective)
# For each model that we may have changed, the ids of the functions that gave it to us.
_taken: WeakKeyDictionary[Any, set[int]] = WeakKeyDictionary()


@contextmanager
def without_logged_errors() -> Iterator[None]:
    log, no_errors = logging.getLogger("pyomo.core"), lambda record: record.levelno < logging.ERROR
    log.addFilter(no_errors)
    try:
        yield
    finally:
        log.removeFilter(no_errors)


def copy_of(model: Any) -> Any:
    with without_logged_errors():  # Pyomo logs each attribute that it cannot copy, as a solver.
        return model.clone()


def take_fresh(model: Any, build: Any) -> None:
    givers = _taken.setdefault(model, set())
    if id(build) in givers:
        raise ModelError(
            "build returns a new model at some calls, and at others one that it has returned "
            "before. End it with `return model.clone()`."
        )
    givers.add(id(build))


def checked_copy(
    call: Callable[[Any], Any], row: Mapping[Any, Any], first_row: Any, notes: dict[str, Any]
) -> Any:
    """The row's model. The first row is set before and after it, and must come out the same."""
    usual = _settings(call(first_row))
    model = copy_of(call(row))
    kept = call(first_row)
    changed = _changed(usual, _settings(kept))
    harmless = _unused(kept, changed) if changed else set()
    if lasting := [key for key in changed if key not in harmless]:
        raise ModelError(
            "build changes one model, and what it sets for one row stays for the next: "
            f"{listing(_names(lasting))}. Set each value from the row alone, in every row, or "
            "begin build with `m = model.clone()` and change that. Then make the model anew."
        )
    checked = notes.setdefault("checked settings", set())
    if varied := [key for key in _changed(usual, _settings(model)) if key[:2] not in checked]:
        checked.update(key[:2] for key in varied)
        if idle := _unused(model, varied):
            notice(
                f"build sets {listing(sorted({key[1] for key in idle}))} from the row, but "
                "no constraint, bound or objective refers to it, so the row may not reach them. "
                "Check the spelling. It must be a Param with mutable=True that is used as it is, "
                "not through value() or another Param. Or make a new model in each call."
            )
    return model


def _settings(model: Any) -> dict[Key, Any]:
    """All that a `build` may set without making new parts, and which parts there are."""
    found: dict[Key, Any] = {}
    for part in model.component_objects((pyo.Param, pyo.Var, *_CONDITIONS), active=True):
        name = part.name
        if part.ctype is pyo.Var:
            for index, variable in part.items():
                found["state", name, index] = variable.bounds, variable.fixed and (variable.value,)
        elif part.ctype is not pyo.Param:
            found["state", name, None] = [index for index, entry in part.items() if entry.active]
        elif part.mutable:
            for index, entry in part.items():
                found["param", name, index] = repr(entry(exception=False))
    for name, value in vars(model).items():
        if isinstance(value, _DATA) and not name.startswith("_"):
            found["attribute", name, None] = repr(value)
    return found


def _changed(before: dict[Key, Any], after: dict[Key, Any]) -> list[Key]:
    if before == after:
        return []
    return [key for key in before | after if before.get(key) != after.get(key)]


def _unused(model: Any, keys: list[Key]) -> set[Key]:
    """Those that are plain attributes, or Params that nothing active refers to."""
    expressions = [part.expr for part in model.component_data_objects(_CONDITIONS, active=True)]
    for variable in model.component_data_objects(pyo.Var):
        expressions += [variable.lower, variable.upper]
    parts = {
        id(part): part
        for expression in expressions
        if expression is not None
        for part in identify_mutable_parameters(expression)
        if hasattr(part, "parent_component")
    }
    used = {part.parent_component().name for part in parts.values()}
    return {key for key in keys if key[0] != "state" and key[1] not in used}


def _names(keys: list[Key]) -> list[str]:
    return [name if index is None else member_name(name, index) for _, name, index in keys]
