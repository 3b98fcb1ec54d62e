"""Policy files: one JSON object, with a version and a checksum. See docs/guides/policies.md."""

from __future__ import annotations

import datetime
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import plain_rows
from ..support.errors import DataError
from .unpacking import decode, unpacked
from .writing import write_whole

_FORMAT = "scengen policy"
_VERSION = 1
_MOMENTS = {"time": datetime.datetime, "date": datetime.date}


def write_policy(content: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the file whole or not at all, with a line for each key."""
    plain = json.loads(json.dumps(content, default=_plain, allow_nan=False))
    whole = {"format": _FORMAT, "version": _VERSION, "checksum": _checksum(plain), **plain}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in whole.items())
    write_whole(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_content(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `write_policy` was given, with lists for arrays. A `DataError` gives only the cause."""
    try:
        whole = json.loads(decode(unpacked(path, None)[0], None))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(f"It is not valid JSON ({error}). Save the policy again.") from None
    if not isinstance(whole, dict) or whole.pop("format", None) != _FORMAT:
        raise DataError("It holds no policy. Make one with policy.save, or with solve --policy.")
    if isinstance(version := whole.pop("version", None), int) and version > _VERSION:
        raise DataError(
            f"It has version {version!r}, and this package reads version {_VERSION}. "
            "Upgrade the package."
        )
    if whole.pop("checksum", None) != _checksum(whole) or version != _VERSION:
        raise DataError("It was changed or damaged after it was saved. Save the policy again.")
    return whole


def _checksum(content: Mapping[str, Any]) -> str:
    """It does not change with the file's layout, the keys' order or the spelling of numbers."""
    floats = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(floats, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, pd.DataFrame):
        rows = [list(row.values()) for row in plain_rows(value)] or [[]] * len(value)
        return {"columns": list(value.columns), "rows": rows}
    for name, kind in _MOMENTS.items():
        if isinstance(value, kind):
            return {name: value.isoformat()}
    raise DataError(
        f"A policy file cannot hold the value {value!r:.40}. Let the table's cells be numbers, "
        "text or dates."
    )


def cell_of(saved: Any) -> Any:
    """A cell or a column's name, from the form in which it was saved."""
    if isinstance(saved, dict):
        ((kind, text),) = saved.items()
        return pd.Timestamp(text) if kind == "time" else datetime.date.fromisoformat(text)
    return tuple(map(cell_of, saved)) if isinstance(saved, list) else saved


def frame_of(saved: Mapping[str, Any]) -> pd.DataFrame:
    rows = [list(map(cell_of, row)) for row in saved["rows"]]
    return pd.DataFrame(rows, columns=list(map(cell_of, saved["columns"])))


def matrix_of(saved: Any, width: int) -> np.ndarray:
    """Rows of `width` finite numbers."""
    matrix = np.array(saved, dtype=float).reshape(len(saved), width)
    if not np.isfinite(matrix).all():
        raise ValueError("a number is not finite")
    return matrix
