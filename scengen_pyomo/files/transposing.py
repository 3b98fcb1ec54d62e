"""Tables with the periods across and the items down."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..data.families import member_name, spelt_key
from ..data.folding import DATE
from ..data.periods import MONTH_NAME, PACKED_MONTH, YEAR, period_unit
from ..support.errors import DataError, listing, notice, option
from .grid import TEXT, check_extent
from .layout import TOTAL
from .patterns import GAP, MOMENT, WORD, matches, shapes

_FEWEST_PERIODS = 3
_SAMPLED_LINES = 50
_UNITS = (None, "day", "week", "month", "quarter", "half", "year")
_EARLY_DAY = rf"{MONTH_NAME}[-/ ]*\d|\d[-/. ]*{MONTH_NAME}"


def _are_dates(titles: list[str]) -> np.ndarray:
    coarse = [bool(re.fullmatch(f"{YEAR}|{PACKED_MONTH}", title)) for title in titles]
    return (shapes(titles) == MOMENT) | coarse


def warn_of_periods_across(names: pd.Index) -> None:
    """Tell of a header that is mostly dates."""
    titles = [str(name) for name in names[:_SAMPLED_LINES]]
    dated = np.flatnonzero(_are_dates(titles) & [not re.match(r"\d\d?:", t) for t in titles])
    if len(dated) >= max(_FEWEST_PERIODS, len(titles) / 2):
        notice(
            f"The header has periods, such as {titles[dated[0]]!r}, but each line is taken as one "
            f"period. If the lines are items, say {option('transpose', True)}."
        )


def transposed(body: pd.DataFrame) -> pd.DataFrame:
    """A row for each period's column, indexed by that column's number, and a column a line."""
    check_extent(len(body), body.size)
    titles = [str(name) for name in body.columns]
    dated = _are_dates(titles)
    if dated.mean() >= 0.5 or dated.sum() >= _FEWEST_PERIODS:
        first, periods = int(dated.argmax()), dated
    else:
        first = _count_keys(body)
        periods = (np.arange(len(titles)) >= first) & ~matches(pd.Series(titles), TOTAL).to_numpy()
    if not first or not periods.any():
        raise DataError(
            "To transpose, the first column must name the items, and the others hold the periods."
        )
    if others := body.columns[first:][~periods[first:]].tolist():
        notice(f"Left out {listing(others)}, which is not a period.")
    has_dates = periods is dated
    if odd := _of_other_length(body.columns[periods], has_dates):
        notice(f"Left out {listing(odd)}, for covering another length of time than most columns.")
        periods = periods & ~body.columns.isin(odd)
    names = _item_names(body.iloc[:, :first])
    cells = body.iloc[:, periods].to_numpy(dtype=object).T
    table = pd.DataFrame(cells, np.flatnonzero(periods) + 1, names, dtype=TEXT)
    # Titles such as "wk1" tell no more than the rows' order does.
    if has_dates and DATE not in names:
        table.insert(0, DATE, pd.array(body.columns[periods], TEXT))
    return table


def _of_other_length(titles: pd.Index, dated: bool) -> list[str]:
    """The periods that are not of the commonest length, such as a quarter's total among months."""
    lowered = [str(title).lower() for title in titles]
    units = [period_unit(title) or ("day" if dated else None) for title in lowered]
    if any(re.fullmatch(_EARLY_DAY, title) for title in lowered):  # Beside Jan-9, Jan-10 is a day.
        units = [
            "day" if unit == "month" and not re.search(YEAR, title) else unit
            for title, unit in zip(lowered, units, strict=True)
        ]
    if (usual := max(_UNITS, key=units.count)) is None:
        return []
    return [title for title, unit in zip(titles, units, strict=True) if unit not in (usual, None)]


def _count_keys(body: pd.DataFrame) -> int:
    """How many columns describe the items: the first, and all up to the last one of words."""
    count = 1
    for place in range(1, min(body.shape[1] - 1, _SAMPLED_LINES)):
        shape = shapes(body.iloc[:_SAMPLED_LINES, place])
        if (shape == WORD).any() and np.isin(shape, (WORD, GAP)).all():
            count = place + 1
    return count


def _item_names(keys: pd.DataFrame) -> list[str]:
    """The first column that tells the lines apart, or else a family indexed by all that vary."""
    for name, cells in keys.items():
        if cells.is_unique and (cells != "").all():
            if keys.shape[1] > 1:
                notice(f"Named the items by {name!r}, of {listing(keys.columns)}.")
            return cells.tolist()
    keys = keys.mask(keys == "").ffill().fillna("")  # A group's name may stand on its first line.
    if (repeated := keys.duplicated()).any() or keys.shape[1] == 1:
        line = repeated.idxmax()
        raise DataError(
            f"Line {line} has no name of its own in {listing(keys.columns)}, so it cannot become a "
            f"column. Name it, or leave it out with {option('skip', [int(line)])}."
        )
    varying = keys.loc[:, keys.nunique() > 1].to_numpy()
    return [member_name("value", tuple(map(spelt_key, index))) for index in varying]
