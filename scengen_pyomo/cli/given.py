"""`--given`: what is known of the coming period, as values or as a file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import pandas as pd

from ..data.families import expanded, families, member_name, resolved
from ..data.folding import Folding, fold_frame
from ..data.names import matching
from ..data.pivoting import pivot_columns
from ..data.table import Kinds, Missing, plain_rows
from ..files.reading import read_table
from ..files.roles import named_counters, without_counters
from ..files.shaping import Shape
from ..forecasting.condition import condition
from ..forecasting.dates import date_columns
from ..forecasting.given import by_column
from ..scenarios import ScenarioSet
from ..support.errors import DataError, notice

_AS_WRITTEN = Shape()


def conditioned(
    frame: pd.DataFrame,
    given: Sequence[str],
    shape: Shape = _AS_WRITTEN,
    *,
    time: Hashable | None = None,
    holidays: Any = None,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
) -> ScenarioSet:
    """Each of `given` is COLUMN=VALUE, FAMILY=V1,V2,... or a file's path. Later ones win."""
    values = given_values(frame, given, shape)
    outlook = condition(
        frame,
        values,
        time=time,
        holidays=holidays,
        seed=seed,
        weights=weights,
        kinds=kinds,
        missing=missing,
    )
    if outlook.helped:  # Otherwise `condition` has said so.
        notice(outlook.summary)
    return outlook


def given_values(
    frame: pd.DataFrame, given: Sequence[str], shape: Shape = _AS_WRITTEN
) -> dict[Hashable, Any]:
    values: dict[Hashable, Any] = {}
    for text in given:
        is_pair = "=" in text and not os.path.isfile(text)
        stated = _pair(text, frame) if is_pair else _row(text, frame, shape)
        values |= by_column(stated, frame.columns)
    return values


def in_given_files(names: Sequence[str], given: Sequence[str]) -> list[str]:
    """Those of `names` that a given file has. Standard input can be read only once, so it may."""
    if not names or "-" in given:
        return list(names)
    # The warnings come when the file is read for its values.
    with warnings.catch_warnings(action="ignore"):
        tables = [read_table(path, totals="keep") for path in given if os.path.isfile(path)]
    columns = [column for table in tables for column in table]
    return [name for name in names if expanded([name], columns)[0] in columns]


def _pair(text: str, frame: pd.DataFrame) -> dict[Hashable, Any]:
    groups = families(frame.columns)
    names = {str(name): name for name in [*frame.columns, *groups]}
    # A name may hold an equals sign, and so may a label.
    splits = [
        (str(matching(text[:at].strip(), names)), text[at + 1 :])
        for at, sign in enumerate(text)
        if sign == "="
    ]
    name, value = next((split for split in splits if split[0] in names), splits[0])
    if name in groups and "," in value:
        return {name: [cell.strip() or None for cell in value.split(",")]}
    return {names.get(name, name): value.strip() or None}


def _row(path: str, frame: pd.DataFrame, shape: Shape) -> pd.DataFrame:
    """One row with the history's columns, or lines that pivot or fold into one, as it did."""
    if path != "-" and not os.path.exists(path):
        raise DataError(
            f"--given takes COLUMN=VALUE, as in --given date=2024-05-01, or a file of one row. "
            f"There is no file {path!r}."
        )
    # Alone, a period such as 10.2020 would be taken for a number.
    texts = [name for name in date_columns(frame, frame.columns) if frame[name].dtype.kind == "O"]
    dates = [name for name in texts if str(frame[name].iloc[-1]).count(".") == 1]
    table = read_table(path, totals="keep", kinds=dict.fromkeys(dates, "label"))
    table = table.drop(columns=expanded(shape.drop, table.columns), errors="ignore")
    table = table.set_axis(resolved(table.columns, frame.columns), axis=1)
    if not table.columns.is_unique:
        raise DataError(f"{path} gives {table.columns[table.columns.duplicated()][0]!r} twice.")
    keys = [name for name in pivot_columns(shape.pivot or (), table.columns) if name in table]
    keys = [name for name in keys if name not in frame and name not in families(frame.columns)]
    if keys and not shape.folding:
        table = _widened(table, keys, frame, path)
    is_folded = shape.folding or families(frame.columns)
    if len(table) > 1 and date_columns(table, table.columns) and is_folded:
        stated = table.dropna(axis=1, how="all")
        like = shape.folding or Folding("day" if _is_daily(frame) else "week")
        has_time = like.time and set(resolved(like.time, stated.columns)) <= set(stated)
        like = replace(like, time=like.time if has_time else None)
        folded = fold_frame(without_counters(stated, like.time), like)
        table = folded if len(folded) == 1 else table
    if len(table) != 1:
        raise DataError(
            f"{path} has {len(table):,} rows, and --given takes one period: a header and one row, "
            "or the steps of one period if the history is folded."
        )
    counters = [name for name in named_counters(table) if name not in frame]
    return table.drop(columns=[*counters, *expanded(shape.drop, table.columns)], errors="ignore")


def _widened(table: pd.DataFrame, keys: list[str], frame: pd.DataFrame, path: str) -> pd.DataFrame:
    """Each cell goes to the history's column, whose name may use only some of the keys."""
    row: dict[Hashable, Any] = {}
    for line in plain_rows(table):
        index = [line.pop(key) for key in keys]
        parts = [part for size in range(len(keys), 0, -1) for part in combinations(index, size)]
        for name, cell in line.items():
            members = resolved([member_name(name, part) for part in parts], frame.columns)
            unknown = members[0] if name in families(frame.columns) else name
            column = next((member for member in members if member in frame), unknown)
            if cell is not None and row.setdefault(column, cell) != cell and column in frame:
                raise DataError(
                    f"{path} has several values for {column!r}, and --given takes one period."
                )
    return pd.DataFrame([row])


def _is_daily(frame: pd.DataFrame) -> bool:
    """Whether the folded rows are days. Weeks all start on the same weekday."""
    dates = frame[date_columns(frame, frame.columns)[:1]].squeeze(axis=1)
    return dates.empty or pd.to_datetime(dates, errors="coerce").dt.day_of_week.nunique() != 1
