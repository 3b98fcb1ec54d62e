"""Kept models: a `build` that changes and returns one and the same model in every call.

Each row is solved on a copy. What one row sets must not outlast it, and that is checked.
"""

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

from ..data.families import member_name
from ..support.errors import ModelError, listing, notice
from .components import BLOCKS, freeze_foreign
from .walkers import identify_mutable_parameters

# A kind ("param", "attribute", "active" or "structure"), a component's name and an index.
Key = tuple[str, str, Any]

_DATA = (Number, dict, list, tuple, np.ndarray, pd.Series)
# For each model that we may have changed, the ids of the functions that gave it to us.
_taken: WeakKeyDictionary[Any, set[int]] = WeakKeyDictionary()
# What has outlasted a row in each model. From then on all rows look alike, so it cannot show again.
_lasting: WeakKeyDictionary[Any, list[Key]] = WeakKeyDictionary()


@contextmanager
def without_logged_errors() -> Iterator[None]:
    """Drop the errors that Pyomo logs, where it also raises them or they do not matter."""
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
    """Take a model as ours to change, unless this `build` has returned it before."""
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
    """A copy of the row's model. The first row is set before and after, and must be the same."""
    texts = notes.setdefault("expression texts", {})
    kept = call(first_row)
    usual, structure = _values(kept), _structure(kept, texts)
    model = copy_of(call(row))
    freeze_foreign(model)
    kept = call(first_row)
    changed = _changed(usual, _values(kept))
    harmless = _unused(kept, changed) if changed else set()
    lasting = _lasting.setdefault(kept, [])
    lasting += [key for key in changed if key not in harmless]
    lasting += _changed(structure, _structure(kept, texts))
    if lasting:
        raise ModelError(
            "build changes one model, and what it sets for one row stays for the next: "
            f"{listing(_names(lasting))}. Set each value from the row alone, in every row, or "
            "begin build with `m = model.clone()` and change that. Then make the model anew."
        )
    checked = notes.setdefault("checked settings", set())
    if varied := [key for key in _changed(usual, _values(model)) if key[:2] not in checked]:
        checked.update(key[:2] for key in varied)
        if idle := _unused(model, varied):
            notice(
                f"build sets {listing(sorted({key[1] for key in idle}))} from the row, but "
                "no constraint, bound or objective refers to it, so the row may not reach them. "
                "Check the spelling. It must be a Param with mutable=True that is used as it is, "
                "not through value() or another Param. Or make a new model in each call."
            )
    return model


def _values(model: Any) -> dict[Key, Any]:
    """The mutable Params and the plain attributes."""
    found: dict[Key, Any] = {}
    for param in model.component_objects(pyo.Param, active=True, descend_into=BLOCKS):
        name = param.name
        for index, entry in param.items() if param.mutable else ():
            found["param", name, index] = repr(entry(exception=False))
    for name, value in vars(model).items():
        if isinstance(value, _DATA) and not name.startswith("_"):
            found["attribute", name, None] = repr(value)
    return found


def _structure(model: Any, texts: dict[Key, tuple[Any, str]]) -> dict[Key, Any]:
    """All else that makes the model: domains, bounds, expressions, and which parts are active.

    `texts` keeps each expression with its text, so that only a new one is written out again.
    """

    def text(key: Key, expression: Any) -> str:
        if key not in texts or texts[key][0] is not expression:
            texts[key] = expression, str(expression)
        return texts[key][1]

    found: dict[Key, Any] = {}
    for part in model.component_objects(active=True, descend_into=BLOCKS):
        name, kind = part.name, part.ctype
        if kind in (pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf) or not hasattr(part, "index_set"):
            continue  # They act through the other parts.
        active = {index: entry for index, entry in part.items() if getattr(entry, "active", True)}
        found["active", name, None] = list(active)
        for index, entry in active.items():
            key = "structure", name, index
            if kind is pyo.Var:
                found[key] = entry.bounds, entry.is_integer(), entry.fixed and (entry.value,)
            elif kind is pyo.BooleanVar:
                found[key] = entry.fixed and (entry.value,)
            elif kind is pyo.SOSConstraint:
                found[key] = entry.level, [(v.name, weight) for v, weight in entry.get_items()]
            elif kind in (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.LogicalConstraint):
                found[key] = text(key, entry.expr), kind is pyo.Objective and entry.sense
    return found


def _changed(before: dict[Key, Any], after: dict[Key, Any]) -> list[Key]:
    if before == after:
        return []
    return [key for key in before | after if before.get(key) != after.get(key)]


def _unused(model: Any, keys: list[Key]) -> set[Key]:
    """Those that are plain attributes, or Params that nothing active refers to."""
    search = {"ctype": (pyo.Constraint, pyo.Objective), "active": True, "descend_into": BLOCKS}
    expressions = [part.expr for part in model.component_data_objects(**search)]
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
    return {key for key in keys if key[1] not in used}


def _names(keys: list[Key]) -> list[str]:
    names = (name if index is None else member_name(name, index) for _, name, index in keys)
    return list(dict.fromkeys(names))
