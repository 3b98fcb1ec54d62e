"""Indexed columns, such as `load[0]` and `demand[north,fish]`. Those of one name are a family."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

from .names import Matcher

# Brackets after a space hold a unit, as in `Price [EUR/MWh]`, and are part of the family's name.
_MEMBER = re.compile(r"((?:[^\[\]]|(?<= )\[[^\[\]]*\])+)(?<! )\[(.+)\]", re.DOTALL)
_PART = re.compile(r"""\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]*?)\s*(?:,|$)""", re.DOTALL)
_WHOLE = r"0|-?[1-9][0-9]*"
_DECIMAL = r"-?[0-9]+\.[0-9]+(e[-+][0-9]+)?"


def member_name(family: object, index: Any) -> str:
    """The column of `family` at `index`, which is one key or a tuple of keys."""
    return f"{family}[{','.join(map(_spelt, index if isinstance(index, tuple) else (index,)))}]"


@lru_cache(maxsize=2**16)
def split_name(name: Hashable) -> tuple[str, Any] | None:
    """A member's family and index, or None for any other name."""
    match = _MEMBER.fullmatch(name) if isinstance(name, str) else None
    if match is None:
        return None
    keys = tuple(spelt_key(part) for part in _PART.findall(match[2])[:-1])
    return match[1], keys[0] if len(keys) == 1 else keys


def family_of(name: Hashable) -> Hashable:
    """A member's family, and any other name as it is."""
    return (split_name(name) or (name,))[0]


def families(columns: Iterable[Hashable]) -> dict[str, dict[Any, Hashable]]:
    """Each family's columns by index. A column with a family's very name hides that family."""
    names = dict.fromkeys(columns)
    found: dict[str, dict[Any, Hashable]] = {}
    for name in names:
        if (parts := split_name(name)) and parts[0] not in names:
            found.setdefault(parts[0], {})[parts[1]] = name
    return found


def resolved(names: Iterable[Hashable], columns: Iterable[Hashable]) -> list[Hashable]:
    """`names` as the columns and families spell them. Unknown names stay, to be refused."""
    exact = dict.fromkeys(columns)
    wanted = list(names)
    if all(name in exact for name in wanted):
        return wanted
    known = _matcher_of(tuple(exact))
    return [name if name in exact else known.match(name) for name in wanted]


@lru_cache(maxsize=8)
def _matcher_of(columns: tuple[Hashable, ...]) -> Matcher:
    return Matcher([*columns, *families(columns)])


def resolved_apart(names: Iterable[Hashable], columns: Iterable[Hashable]) -> list[Hashable]:
    """As `resolved`, but names that would stand for one column keep their own spellings."""
    written = list(names)
    meant = resolved(written, columns)
    counts = Counter(meant)
    return [new if counts[new] == 1 else old for old, new in zip(written, meant, strict=True)]


def expanded(names: Iterable[Hashable], columns: Iterable[Hashable]) -> list[Hashable]:
    """`names`, with each family replaced by its columns. Unknown names stay, to be refused."""
    columns = list(columns)
    members: dict[Any, dict[Any, Hashable]] = families(columns)
    meant = resolved(names, columns)
    listed = (members[name].values() if name in members else [name] for name in meant)
    return [column for group in listed for column in group]


def by_column(settings: Mapping[Any, Any], columns: Iterable[Hashable]) -> dict[Hashable, Any]:
    """A family's setting goes to each of its columns that has none of its own."""
    if not settings:
        return {}
    columns = list(columns)
    members = families(columns)
    settings = dict(zip(resolved(settings, columns), settings.values(), strict=True))
    shared = {
        column: setting
        for name, setting in settings.items()
        for column in members.get(name, {}).values()
    }
    return shared | {name: setting for name, setting in settings.items() if name not in members}


def _spelt(key: Any) -> str:
    if not isinstance(key, str):
        return str(key)
    plain = key and key == key.strip() and not re.search(r"""[,'"\[\]\\]""", key)
    return key if plain and spelt_key(key) == key else repr(key)


def spelt_key(text: str) -> Any:
    """The number or the label that `text` spells."""
    if re.fullmatch(_WHOLE, text):
        return int(text)
    if re.fullmatch(_DECIMAL, text):
        return float(text)
    if len(text) > 1 and text[0] == text[-1] in "'\"":
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            return text
    return text
