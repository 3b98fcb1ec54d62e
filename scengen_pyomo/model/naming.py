"""From the names that a user writes to the parts of a model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.sorting import sorted_robust

from ..support.errors import ModelError, listing, suggestion
from .components import BLOCKS

# What stands between the brackets of one index. Pyomo quotes a key that holds a bracket.
_KEYS = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\]'"])*"""
_ANY_KEY = ("*", "**", ":", "...")


def find_variables(model: Any, names: Sequence[str]) -> list[Any]:
    """A block stands for its variables, and a Boolean variable for its binary."""
    found = {}
    for name in names:
        for part in find_entries(model, name, (pyo.Var,), (pyo.BooleanVar, *BLOCKS)):
            found.update({id(variable): variable for variable in _variables(part)})
    if names and not found:
        raise ModelError(f"The variables {listing(names)} have no entries.")
    return list(found.values())


def find_entries(
    model: Any, name: str, ctypes: tuple[Any, ...], stand_ins: tuple[Any, ...] = ()
) -> list[Any]:
    """All that a name covers: an entry, a component, or those in indexed blocks, as plant[*].on."""
    taken = ctypes + stand_ins
    component = model.component(name)
    if component is None and not re.search(r"[*:]|\.\.", name):
        with suppress(Exception):  # Its parser refuses some of Pyomo's own names, in many ways.
            component = model.find_component(name)
    if getattr(component, "ctype", None) in taken:
        return _entries(component)
    pattern = _pattern(name)
    for listed in (model.component_objects, model.component_data_objects):
        known = {part.name: part for part in listed(taken, sort=True, descend_into=BLOCKS)}
        matches = [name] if name in known else list(filter(pattern.fullmatch, known))
        if matches:
            return [entry for match in matches for entry in _entries(known[match])]
    what = (
        ctypes[0].__name__.replace("Var", "variable").lower()
        if len(ctypes) == 1
        else "variable, expression or constraint"
    )
    raise ModelError(f"{name!r} is not a {what} of the model. " + _hint(model, name, ctypes))


def _pattern(name: str) -> re.Pattern[str]:
    """A block's index may be left out, and * or : stands for any key."""
    pattern = ""
    for place, text in enumerate(re.split(rf"\[({_KEYS})\]", name)):
        if place % 2:
            keys = [key.strip() for key in text.split(",")]
            spelt = (_KEYS if key in _ANY_KEY else _either_spelling(key) for key in keys)
            pattern += rf"\[{','.join(spelt)}\]"
        else:
            pattern += re.sub(r"(?<=\w)\\\.", lambda _: rf"(?:\[{_KEYS}\])?\.", re.escape(text))
    return re.compile(pattern)


def _either_spelling(key: str) -> str:
    """Pyomo quotes a text key only where it must."""
    return f"""['"]?{re.escape(key.strip("'" + '"'))}['"]?"""


def _hint(model: Any, name: str, ctypes: tuple[Any, ...]) -> str:
    components = list(model.component_objects(ctypes, sort=True))
    by_name = {re.sub(rf"\[{_KEYS}\]", "[*]", part.name): part for part in components}
    if inner := [full for full, part in by_name.items() if part.local_name == name]:
        return f"Did you mean {inner[0]!r}?"
    entries = (entry.name for part in components for entry in part.values()) if "[" in name else ()
    return suggestion(name, [*by_name, *entries])


def _entries(component: Any) -> list[Any]:
    if not component.is_indexed():
        return [component]
    return [component[index] for index in sorted_robust(component.keys())]


def _variables(part: Any) -> Iterator[Any]:
    if part.ctype is pyo.Var:
        yield part
    elif part.ctype is pyo.BooleanVar:
        yield part.get_associated_binary()
    else:
        yield from part.component_data_objects(pyo.Var, sort=True, descend_into=BLOCKS)
