"""Infer each column's kind, and encode it as a marginal distribution and a code for each row."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import DataError, check_choice, listing
from ..support.parallel import ALONE
from ..support.tolerances import LARGEST_EXACT_INTEGER
from .marginals import Marginal
from .table import Table

KINDS = ("flag", "integer", "ordered", "label", "continuous", "constant")
MOST_LABELS = 50_000
_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


@dataclass(frozen=True, eq=False)
class Column:
    name: Hashable
    marginal: Marginal
    codes: np.ndarray
    dtype: Any = None


def encode(table: Table) -> list[Column]:
    """Encode every column of a table that has no missing cell."""
    equal = bool((table.weights == table.weights[0]).all())
    weights = None if equal else table.weights
    named = [
        (name, series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array)
        for name, series in table.frame.items()
    ]

    def encode_part(part: Sequence[Any]) -> list[Column]:
        return [_encode(name, cells, table.kinds.get(name), weights) for name, cells in part]

    # Threads pay only where sorting, which releases the GIL, is most of the work.
    size = -(-len(named) // ALONE.cores) if len(table) >= 20_000 else len(named)
    parts = [named[start : start + size] for start in range(0, len(named), size)]
    columns = [column for part in ALONE.map(encode_part, parts, threads=True) for column in part]
    return _with_labels_in_order(columns, table.weights)


def to_frame(columns: Sequence[Column], picks: Sequence[np.ndarray]) -> pd.DataFrame:
    """Turn each column's picks (see `Marginal.decode`) into a frame with the data's dtypes."""
    cells = {}
    for column, pick in zip(columns, picks, strict=True):
        values = column.marginal.decode(pick)
        if column.marginal.continuous and column.dtype is not None and column.dtype.kind == "f":
            plain = isinstance(column.dtype, np.dtype)
            values = values.astype(column.dtype) if plain else pd.array(values, column.dtype)
        elif column.marginal.continuous and isinstance(column.marginal.levels[0], Decimal):
            values = np.array([Decimal(repr(value)) for value in values.tolist()])
        # A bare array of objects would be read afresh as text.
        cells[column.name] = pd.Series(values, dtype=object) if values.dtype == object else values
    return pd.DataFrame(cells)


def _encode(name: Hashable, cells: Any, wanted: Any, weights: np.ndarray | None) -> Column:
    in_order = wanted is not None and not isinstance(wanted, str)
    if not in_order and wanted is not None:
        check_choice(f"The kind of column {name!r}", wanted, KINDS)
    numeric = not in_order and wanted != "label" and holds_numbers(cells)
    if in_order:
        levels, codes = _in_given_order(name, cells, list(wanted))
    elif numeric and isinstance(cells, np.ndarray) and cells.dtype != object:
        levels, codes = _sorted_numbers(cells)
    else:
        sort = numeric or wanted == "ordered" or _has_order(cells)
        try:
            codes, levels = pd.factorize(cells, sort=sort)
        except TypeError:
            raise DataError(
                f"Column {name!r} holds values that are neither numbers nor labels. Drop it."
            ) from None
    scores = _scores(levels) if numeric else np.arange(len(levels), dtype=float)
    kind = _kind(name, "ordered" if in_order else wanted, cells, scores, numeric)
    if kind == "continuous":
        scores = np.asarray(levels, dtype=float)
    if kind == "label" and len(levels) > MOST_LABELS:
        raise DataError(
            f"Column {name!r} has {len(levels):,} distinct labels, and the limit is "
            f"{MOST_LABELS:,}. Drop it if it is an identifier, or group its rare labels."
        )
    counts = np.bincount(codes, weights, minlength=len(levels))
    marginal = Marginal(kind, levels, scores, counts / counts.sum(), numeric)
    return Column(name, marginal, codes.astype(np.int32, copy=False), cells.dtype)


def holds_numbers(cells: Any) -> bool:
    if cells.dtype == object:
        return pd.api.types.infer_dtype(cells) in _NUMBER_OBJECTS
    return cells.dtype.kind in "biuf"


def _has_order(cells: Any) -> bool:
    return cells.dtype.kind in "mM" or bool(getattr(cells.dtype, "ordered", False))


def _sorted_numbers(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `np.unique` gives, by counting in place of sorting where the range is short."""
    head = cells[:8].tolist()
    if all(value % 1 == 0 for value in head):
        low, high = cells.min().item(), cells.max().item()
        if high - low < 4 * len(cells) and max(-low, high) < LARGEST_EXACT_INTEGER:
            integer = cells.astype(np.int64)
            if cells.dtype.kind != "f" or (integer == cells).all():
                integer -= int(low)
                present = np.bincount(integer) > 0
                levels = (np.flatnonzero(present) + int(low)).astype(cells.dtype)
                return levels, (np.cumsum(present, dtype=np.int32) - 1)[integer]
    order = np.argsort(cells)
    ascending = cells[order]
    new = np.ones(len(cells), dtype=bool)
    np.not_equal(ascending[1:], ascending[:-1], out=new[1:])
    codes = np.empty(len(cells), dtype=np.int32)
    codes[order] = np.cumsum(new, dtype=np.int32) - 1
    return ascending[new], codes


def _in_given_order(name: Hashable, cells: Any, order: list[Any]) -> tuple[Any, np.ndarray]:
    codes, levels = pd.factorize(cells)
    place = {label: index for index, label in enumerate(order)}
    unlisted = [level for level in levels if level not in place]
    if unlisted:
        raise DataError(f"The order for column {name!r} leaves out {listing(unlisted)}. Add them.")
    ascending = np.argsort([place[level] for level in levels])
    return levels[ascending], np.argsort(ascending)[codes]


def _scores(levels: Any) -> np.ndarray:
    scores = np.asarray(levels, dtype=float)
    if levels.dtype.kind != "f" and max(-scores[0], scores[-1]) > LARGEST_EXACT_INTEGER // 2:
        return np.array([float(int(level) - int(levels[0])) for level in levels])
    return scores


def _kind(name: Hashable, wanted: Any, cells: Any, scores: np.ndarray, numeric: bool) -> str:
    """The kind that the caller wants, if the values allow it, or else the inferred one."""
    integer = numeric and scores[len(scores) // 2] % 1 == 0 and (scores == np.rint(scores)).all()
    if wanted is None:
        if len(scores) == 1:
            return "constant"
        if numeric:
            return "flag" if len(scores) == 2 else "integer" if integer else "continuous"
        return "ordered" if _has_order(cells) else "label"
    needs = {
        "constant": (len(scores) == 1, "a single value"),
        "flag": (len(scores) <= 2, "at most two values"),
        "integer": (integer, "whole numbers"),
        "continuous": (numeric, "numbers"),
    }
    fits, need = needs.get(wanted, (True, ""))
    if not fits:
        raise DataError(
            f"Column {name!r} cannot be of kind {wanted!r}, which needs {need}. "
            "The kinds 'ordered' and 'label' take any values, and use only those that occur."
        )
    return str(wanted)


def _with_labels_in_order(columns: list[Column], weights: np.ndarray) -> list[Column]:
    """Order each unordered column's labels by what the other columns do under them.

    The order is the first principal axis of the labels' mean ranks in the other columns, so
    it does not depend on their spelling. Where nothing tells labels apart, first seen is first.
    """
    guides = [c for c in columns if c.marginal.kind not in ("label", "constant")][:64]
    ordered = list(columns)
    for position, column in enumerate(columns):
        marginal = column.marginal
        if marginal.kind != "label":
            continue
        if guides:
            profile = np.column_stack(
                [np.bincount(column.codes, weights * _centred_ranks(guide)) for guide in guides]
            )
            profile = profile / marginal.probabilities[:, None]
            axis = np.linalg.eigh(profile.T @ (profile * marginal.probabilities[:, None]))[1][:, -1]
            axis *= np.sign(axis[np.argmax(np.abs(axis))])
            order = np.argsort(np.round(profile @ axis, 12), kind="stable")
            marginal = replace(
                marginal, levels=marginal.levels[order], probabilities=marginal.probabilities[order]
            )
            codes = np.argsort(order).astype(np.int32)[column.codes]
            ordered[position] = replace(column, marginal=marginal, codes=codes)
        guides = [*guides[:63], ordered[position]]
    return ordered


def _centred_ranks(column: Column) -> np.ndarray:
    steps = column.marginal.steps()
    return ((steps[:-1] + steps[1:] - 1) / 2)[column.codes]
