"""Numbers such as -999 that stand for a missing value."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..support.errors import listing, notice, option

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 10) for part in range(5)]
_CODES = np.array([*_NINES, *(-nines for nines in _NINES), -999.25, -32768, 1e20, -1e20, -9.99])
_FEWEST_OTHERS = 3


def without_codes(frame: pd.DataFrame, na: Collection[str]) -> pd.DataFrame:
    """Blank the cells that equal a word in `na`, so that -999 covers -999.0 too."""
    words = [str(word) for word in na]
    codes = [float(w.replace(",", ".")) for w in words if re.fullmatch(r"-?\d+(\.\d*|,\d\d?)?", w)]
    frame = frame.copy() if words else frame
    for name, cells in frame.items() if words else ():
        if (named := cells.isin(codes if cells.dtype.kind in "iuf" else words)).any():
            frame[name] = cells.mask(named)
    return frame


def warn_of_codes(frame: pd.DataFrame) -> None:
    """Name the usual codes, where they lie far from all else in their column."""
    found: dict[float, int] = {}
    names = []
    for name, cells in frame.select_dtypes(["integer", "floating"]).items():
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        if len(far := _far_codes(values[np.isfinite(values)])):
            names.append(name)
            for code, count in zip(*np.unique(far, return_counts=True), strict=True):
                found[code] = found.get(code, 0) + count
    if found:
        codes, cells = [f"{code:.15g}" for code in found], sum(found.values())
        notice(
            f"{' and '.join(codes)}, in {cells:,} cell{'' if cells == 1 else 's'} of "
            f"{listing(names, 4)}, is a likely code for missing, but was read as a number. If it "
            f"is a code, say {option('na', codes)}."
        )


def _far_codes(values: np.ndarray) -> np.ndarray:
    if not len(values) or (values.min() not in _CODES and values.max() not in _CODES):
        return values[:0]
    suspect = np.isin(values, _CODES) & ((values < 0) | (values > np.median(values) - 1e-9))
    codes, others = values[suspect], values[~suspect]
    if len(others) < _FEWEST_OTHERS:
        return codes[codes <= -99]
    low, high = others.min(), others.max()
    below = (codes < low - (high - low) / 2) | ((codes <= -99) & (low >= 0))
    return codes[(below & (codes < 0)) | (codes > high + (high - low))]
