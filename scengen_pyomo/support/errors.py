"""The package's errors and notices, and helpers to word them."""

from __future__ import annotations

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class ScengenError(ValueError):
    """An error that the caller can correct. The message names the cause and the cure."""


class DataError(ScengenError):
    """The table, or the file that holds it, cannot be used as it is."""


class ModelError(ScengenError):
    """The model cannot be built, or does not fit its `Problem` or the data."""


class SolveError(ScengenError):
    """The solver gave no answer: the model is infeasible or unbounded, or a limit was reached."""


class Notice(UserWarning):
    """Something that the caller should know about a result that is still valid."""


class SampleNotice(Notice):
    """The scenarios are a sample of the distribution that a model's files describe."""


class AuditNotice(Notice):
    """The audit found a fast path's answer wrong, so the plain path gave this one."""


class BuildingNotice(Notice):
    """Building the rows' Pyomo models one by one took most of a long job."""


class AnticipationNotice(Notice):
    """A tree's nodes have only one future, so its decisions anticipate what is to come."""


class RareEventNotice(Notice):
    """A label or an extreme value of the data is in none of the scenarios."""


class IdentityNotice(Notice):
    """Some scenarios break a relation between columns that holds in every row of the data."""


def notice(message: str, kind: type[Notice] = Notice) -> None:
    """Warn, pointing at the first caller outside this package."""
    ours = os.path.dirname(os.path.dirname(__file__)), contextlib.__file__
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def option(name: str, value: object) -> str:
    """Spell an option for both front doors, as in ``missing='drop' (--missing drop)``."""
    flag = "--" + name.replace("_", "-")
    if value is not True:
        flag += " " + (",".join(map(str, value)) if isinstance(value, list) else str(value))
    return f"{name}={value!r} ({flag})"


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    by_text = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    return f"The choices are {listing(by_text.values())}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    valid = list(choices)
    if not isinstance(value, str) or value not in valid:
        raise ScengenError(f"{name} cannot be {value!r}. Choose from {listing(valid)}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ScengenError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ScengenError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_amount(name: str, value: Any, *, zero: bool = False) -> None:
    """Require a finite number above zero, or from zero on."""
    finite = isinstance(value, numbers.Real) and 0 <= float(value) < float("inf")
    if not finite or (value == 0 and not zero):
        kind = "zero or more" if zero else "above zero"
        raise ScengenError(f"{name} must be a finite number, {kind}, not {value!r}.")
