"""The model and the table that a command's flags describe."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.absences import Absent
from ..data.families import by_column, resolved
from ..data.folding import DATE, Folding
from ..data.names import matching
from ..data.table import Table, as_table, find_column
from ..files.content import Spelling
from ..files.roles import bookkeeping_columns, without
from ..files.shaping import Shape, not_used_up, read_shaped
from ..generators.quantiles.layouts import AS_FORECAST, looks_like_quantiles
from ..support.errors import DataError, ScengenError, notice
from .flags import split_list
from .forecasts import holidays_from_flag, quantile_scenarios

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..model.risk import RiskMeasure


def read_model(path: str, **settings: Any) -> Problem:
    from ..model.loading import load_problem

    return with_settings(load_problem(path), **settings)


def with_settings(problem: Problem, **settings: Any) -> Problem:
    """The problem with the flags that were given, such as --solver, in place of its own."""
    return replace(problem, **{name: value for name, value in settings.items() if value})


def risk_from_flags(
    cvar_weight: float | None, cvar_level: float | None, mean_weight: float | None, worst_case: bool
) -> RiskMeasure | None:
    from ..model.risk import CVaR, WorstCase

    if worst_case and cvar_weight is not None:
        raise ScengenError("--worst-case cannot be combined with --cvar-weight. Leave one out.")
    if cvar_weight is None and mean_weight is not None:
        raise ScengenError("--mean-weight needs --cvar-weight.")
    if cvar_weight is None:
        return WorstCase() if worst_case else None
    level = CVaR.level if cvar_level is None else cvar_level
    return CVaR(cvar_weight, level, CVaR.mean_weight if mean_weight is None else mean_weight)


def take_risk(flags: dict[str, Any]) -> RiskMeasure | None:
    """Take the risk's flags out of those of a command in which a level alone would do nothing."""
    names = "cvar_weight", "cvar_level", "mean_weight", "worst_case"
    own = {name: flags.pop(name) for name in names}
    if own["cvar_weight"] is None and own["cvar_level"] is not None:
        raise ScengenError("--cvar-level needs --cvar-weight.")
    return risk_from_flags(**own)


def read_frame(source: str, **flags: Any) -> tuple[pd.DataFrame, dict[Any, Any]]:
    """Every column that the flags keep, dates too, and the kinds that they give."""
    for name in ("drop", "skip", "na"):
        flags[name] = [item for items in flags[name] for item in items]
    columns, time = flags["columns"] or [], time_column(flags)
    if columns:
        columns = [*columns, *(name for name in (flags["weights"], time) if name)]
    shape = Shape(
        columns,
        flags["drop"],
        flags["pivot"],
        _folding(flags),
        dated=True,
        absent=_absent(flags),
        may_lack=flags.get("may_lack", ()),
    )
    spelling = Spelling(**{field.name: flags[field.name] for field in fields(Spelling)})
    kinds = dict(map(_kind, flags["kind"]))
    frame, written = read_shaped(source, spelling, kinds, shape)
    if flags["time"] and not flags["fold"]:
        _require_time(flags["time"], frame)
    kinds = {name: kinds[name] for name in not_used_up(kinds, written, frame)}
    return frame, _typed_orders(by_column(kinds, frame.columns), frame)


def time_column(flags: Mapping[str, Any]) -> str | None:
    """The column of `read_frame`'s table that holds its dates, if the flags say."""
    return DATE if flags["fold"] else flags["time"]


def read_data(
    source: str,
    problem: Problem | None,
    pin: Sequence[str] = (),
    given: Sequence[str] = (),
    seed: int = 0,
    **flags: Any,
) -> tuple[Table, list[Hashable]]:
    """The table without its bookkeeping columns, and the index labels of the pinned rows.

    With `given`, the table is the history as it bears on the coming period.
    """
    missing, weights = flags["missing"], flags["weights"]
    if flags["holidays"] and not given:
        raise ScengenError("--holidays needs the period to decide, as in --given date=2024-05-01.")
    if flags["quantiles"]:
        if given or pin or weights:
            raise ScengenError(
                "--quantiles takes a finished forecast, while --given, --pin and --weights are "
                "for a history. Leave those out."
            )
        return _forecast(source, seed, flags), []
    for name in (name for name in ("dependence", "family") if flags[name]):
        raise ScengenError(f"--{name} is an option of --quantiles. Add that, or leave it out.")
    if given and pin:
        raise ScengenError(
            "--pin keeps a row of the history, and --given moves every row to the coming period. "
            "Leave one of them out."
        )
    if given:
        return _outlook(source, problem, given, seed, flags), []
    frame, kinds = read_frame(source, **flags)
    if looks_like_quantiles(frame):
        notice("The columns look like a forecast's quantiles. If they are, add --quantiles.")
    pinned = [row for text in pin for row in _rows(frame, text)]
    frame = without(frame, _unwanted(frame, problem, kinds, flags))
    table = as_table(frame, weights, kinds, missing)
    if gone := [row for row in pinned if row not in table.frame.index]:
        raise DataError(f"Cannot pin row {gone[0] + 1}: it has an empty cell, or a weight of 0.")
    return table, list(pinned)


def _forecast(source: str, seed: int, flags: dict[str, Any]) -> Table:
    """The scenarios of a file of quantiles. The kinds are theirs, and not the file's columns'."""
    own = {name: flags[name] for name in AS_FORECAST if flags[name] not in (None, "error")}
    frame = read_frame(source, **flags | AS_FORECAST | own | {"kind": ()})[0]
    options = {"kinds": dict(map(_kind, flags["kind"])), "seed": seed, "family": flags["family"]}
    return as_table(quantile_scenarios(frame, flags["dependence"], **options))


def _outlook(
    source: str, problem: Problem | None, given: Sequence[str], seed: int, flags: dict[str, Any]
) -> Table:
    from .given import conditioned, given_values, in_given_files

    if flags["columns"]:
        pairs = (text for text in given if "=" in text and not os.path.isfile(text))
        stated = [text.partition("=")[0].strip() for text in pairs]
        flags = flags | {"columns": [*flags["columns"], *stated]}
    dropped = [name for names in flags["drop"] for name in names]
    frame, kinds = read_frame(source, **flags, may_lack=in_given_files(dropped, given))
    time = find_column(time_column(flags), frame.columns) if flags["time"] else None
    shape = Shape((), dropped, flags["pivot"], _folding(flags))
    roles = _unwanted(frame, problem, kinds, flags)
    # Standard input can be read only once, so what it gives is taken to include the dates.
    known = {time, *given_values(frame, [text for text in given if text != "-"], shape)}
    known |= {name for name, role in roles.items() if role == "dates" and "-" in given}
    frame = without(frame, {name: role for name, role in roles.items() if name not in known})
    settings = {"weights": flags["weights"], "kinds": kinds, "missing": flags["missing"]}
    settings["holidays"] = holidays_from_flag(flags["holidays"])
    outlook = conditioned(frame, given, shape, time=time, seed=seed, **settings)
    return as_table(outlook, None, kinds, "keep")


def _unwanted(
    frame: pd.DataFrame, problem: Problem | None, kinds: dict[Any, Any], flags: Mapping[str, Any]
) -> dict[Hashable, str]:
    """The bookkeeping columns that neither the flags nor the model ask for, and their roles."""
    roles = {} if flags["columns"] else bookkeeping_columns(frame)
    time, *named = resolved(
        [time_column(flags), flags["weights"], *(flags["columns"] or ())], frame.columns
    )
    if time in frame:
        roles[time] = "dates"
    wanted = {*kinds, *named}
    if problem is not None and roles:
        from ..model.loading import columns_asked_for

        wanted.update(columns_asked_for(problem, frame, list(roles)))
    return {name: role for name, role in roles.items() if name not in wanted}


def _folding(flags: Mapping[str, Any]) -> Folding | None:
    if flags["fold"]:
        time = split_list(flags["time"]) if flags["time"] else None
        how = flags["how"] or "mean"
        return Folding(flags["fold"], time, flags["step"], flags["zone"], how, _absent(flags))
    for name in ("step", "zone", "how"):
        if flags[name]:
            raise ScengenError(f"--{name} is an option of --fold. Add --fold day, or leave it out.")
    return None


def _absent(flags: Mapping[str, Any]) -> Absent:
    return 0 if flags["absent"] == "0" else flags["absent"]


def _require_time(name: str, frame: pd.DataFrame) -> None:
    if name not in frame and len(split_list(name)) > 1:
        raise ScengenError(f"To make one time of the columns {name}, add --fold day or week.")
    find_column(name, frame.columns)


def _kind(text: str) -> tuple[str, str | list[str]]:
    name, _, kind = text.rpartition("=")
    if not name:
        raise ScengenError(f"--kind takes COLUMN=KIND, as in --kind season=label, not {text!r}.")
    return name, [label.strip() for label in kind.split(",")] if "," in kind else kind


def _typed_orders(kinds: dict[Any, Any], frame: pd.DataFrame) -> dict[Any, Any]:
    """A scenario file's cells keep their types, while a flag's labels are all text."""
    typed = dict(kinds)
    for name, kind in kinds.items():
        if isinstance(kind, list) and name in frame:
            by_text = {str(value): value for value in frame[name].unique()}
            typed[name] = [by_text.get(label, label) for label in kind]
    return typed


def _rows(frame: pd.DataFrame, text: str) -> list[int]:
    name, _, value = text.partition("=")
    if not value:
        if not (text.isdecimal() and 1 <= int(text) <= len(frame)):
            raise DataError(
                f"Cannot pin {text!r}. Give a row from 1 to {len(frame)}, or COLUMN=VALUE."
            )
        return [int(text) - 1]
    name = find_column(name, frame.columns)
    written = frame[name].astype(str)
    matches = written == matching(value, written.unique())
    if frame[name].dtype.kind in "iuf":
        matches |= frame[name] == pd.to_numeric(value, errors="coerce")
    if not matches.any():
        raise DataError(f"Cannot pin {text}: no row has {value!r} in column {name!r}.")
    return np.flatnonzero(matches.fillna(False)).tolist()
