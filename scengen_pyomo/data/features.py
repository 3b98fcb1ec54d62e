"""Columns as standardised numbers, for methods that compare whole rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.tolerances import CANCELLATION, LEAST_SPREAD
from .table import Table

_MOST_LABEL_FEATURES = 24


def row_features(table: Table, rows: np.ndarray) -> np.ndarray:
    """The chosen rows, centred on the table's means, each column with a variance of 1 in all.

    A column of labels becomes indicators of its commonest ones; so does being missing.
    """
    blocks = [np.zeros((len(rows), 0))]
    for _, column in table.frame.items():
        parts = []
        if column.dtype.kind in "biuf":
            numbers = column.to_numpy(dtype=float, na_value=np.nan)
            parts += [np.nan_to_num(numbers - np.nanmin(numbers, initial=np.inf))]
            parts += (
                [np.isnan(numbers) * max(parts[0].std(), LEAST_SPREAD)] if column.hasnans else []
            )
        else:
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            counts = np.bincount(codes)
            common = np.argsort(-counts, kind="stable")[:_MOST_LABEL_FEATURES]
            parts += [codes == code for code in common if counts[code] > 1]
        if parts:
            block = np.column_stack(parts).astype(float)
            block -= table.weights @ block
            spread = np.sqrt((table.weights @ block**2).sum())
            if spread > CANCELLATION * np.abs(block).max() and np.ptp(block, axis=0).any():
                blocks.append(block[rows] / spread)
    return np.hstack(blocks)
