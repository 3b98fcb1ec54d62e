"""`scengen backtest`."""

from __future__ import annotations

import json
import math
import shlex
import sys
from dataclasses import replace
from typing import Any

import click
import pandas as pd

from ..data.families import expanded
from ..evaluation.backtest import backtest
from ..evaluation.backtest_result import Backtest
from ..files.roles import bookkeeping_columns, without
from ..files.writing import make_folder
from ..forecasting.dates import worded
from ..model.loading import columns_asked_for
from ..model.problem import Problem
from ..support.errors import ScengenError
from ..support.parallel import world
from .forecasts import holidays_from_flag, load_forecaster
from .inputs import read_frame, read_model, take_risk, time_column


def run(
    *,
    model: str,
    data: str,
    known: tuple[list[str], ...],
    size: list[int] | None,
    whole: bool,
    start: str,
    output: str | None,
    as_json: bool,
    solver: str | None,
    compilation: str | None,
    **flags: Any,
) -> str:
    if whole and size is not None:
        raise ScengenError("Give either -n or --whole, not both.")
    options = {name: flags.pop(name) for name in ("method", "ahead", "refit", "seed")}
    options |= {name: flags[name] for name in ("weights", "missing")}
    options["carry"] = dict(_pair("--carry", text) for text in flags.pop("carry"))
    initial = dict(_pair("--initial", text) for text in flags.pop("initial"))
    options["initial"] = {name: _number(text) for name, text in initial.items()}
    holidays, forecaster = flags.pop("holidays"), flags.pop("forecaster")
    options["risk"] = take_risk(flags)
    settings = {"solver": solver, "compilation": compilation, "on_average": flags.pop("on_average")}
    names, workers = [name for group in known for name in group], world()
    root = workers.is_root
    with workers.all_or_none():
        frame = None
        if root:  # The others wait, so that a mistake is reported once.
            problem = read_model(model, **settings)
            frame, kinds = _history(data, problem, names, flags)
            time = time_column(flags)
            options |= {"kinds": kinds, "time": time, "start": _start(start, frame, time)}
            options["holidays"] = holidays_from_flag(holidays)
            options["forecaster"] = load_forecaster(forecaster) if forecaster else None
            if output is not None:
                make_folder(output)
        workers.from_root(None)
        problem = problem if root else read_model(model, **settings)
    count: Any = None if whole else size or [10]
    count = count[0] if count and len(count) == 1 else count
    result = backtest(problem, frame, names or None, count, mpi=True, **options)
    if not root:
        return ""
    if output is not None:
        command = {"command": shlex.join(["scengen", *sys.argv[1:]])}
        replace(result, settings=command | result.settings).save(output)
        click.echo(f"Wrote {output.rstrip('/')}/index.html", err=True)
    return f"{_as_json(result) if as_json else repr(result)}\n"


def _pair(flag: str, text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        example = "opening=closing" if flag == "--carry" else "opening=0"
        raise ScengenError(f"{flag} takes a column and more, as in {example}, not {text!r}.")
    return name, value


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:  # It is refused with its column's name.
        return text


def _history(
    source: str, problem: Problem, known: list[str], flags: dict[str, Any]
) -> tuple[pd.DataFrame, dict[Any, Any]]:
    """With its dates, and without the row numbers and identifiers that nobody asks for."""
    if flags["columns"]:
        return read_frame(source, **flags | {"columns": [*flags["columns"], *known]})
    frame, kinds = read_frame(source, **flags)
    wanted = {*kinds, *expanded(known, frame.columns), flags["weights"], time_column(flags)}
    roles = {
        name: role
        for name, role in bookkeeping_columns(frame).items()
        if role != "dates" and name not in wanted
    }
    asked = columns_asked_for(problem, frame, list(roles)) if roles else []
    return without(frame, {name: roles[name] for name in roles if name not in asked}), kinds


def _start(text: str, frame: pd.DataFrame, time: str | None) -> Any:
    """A share, a number of rows, or the text of a date, which may be a number past the rows."""
    try:
        amount = float(text.removesuffix("%"))
    except ValueError:
        return text
    if text.endswith("%") or not text.isdecimal():
        if not 0 < (share := amount / 100 if text.endswith("%") else amount) < 1:
            raise ScengenError(f"--start {text} is not a share between 0 and 100%.")
        return share
    times = frame[expanded([time], frame.columns)[0]] if time else pd.Series(dtype=object)
    numbered = times.dtype.kind in "iuf" and amount >= times.min()
    is_date = amount >= len(frame) and (numbered or len(text) == len("20240501"))
    return text if is_date else int(text)


def _as_json(result: Backtest) -> str:
    def finite(value: float) -> float | None:  # JSON has no infinity.
        return value if math.isfinite(value) else None

    policies = result.table.to_dict("index").items()
    facts: dict[str, Any] = {
        "periods": len(result.values),
        "first": worded(result.values.index[0]),
        "last": worded(result.values.index[-1]),
        "saving": finite(result.saving),
        "interval": [finite(end) for end in result.interval],
        "coverage": finite(result.coverage),
        "policies": {name: {k: finite(v) for k, v in row.items()} for name, row in policies},
        "settings": result.settings,
    }
    if result.averages is not None:
        facts["averages"] = {
            name: json.loads(own.droplevel(0).to_json(orient="index"))
            for name, own in result.averages.groupby(level=0, sort=False)
        }
    return json.dumps(facts, indent=2)
