"""Finding the table in a grid: past titles and empty lines, with a name for every column."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..support.errors import DataError, counted, listing, notice, option
from .grid import Grid, unsplit
from .headers import find_header
from .patterns import matches, matches_in
from .sections import table_section, without_comments, without_notes, without_repeated_header

UNNAMED = "unnamed_"
_TOTAL = (
    r"(?i)(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|somme|suma|celkem|average|mean"
    r"|итого|合計|合计)[^\pL\pN]*"
)


def find_table(
    grid: Grid,
    header: int | None,
    names: Sequence[str] | None,
    skip: Sequence[int],
    na: Collection[str],
) -> pd.DataFrame:
    """The body as text, indexed by line number, under its column names."""
    lines = grid.take(grid.filled.any(axis=1) & ~grid.cells.index.isin(list(skip)))
    if lines.cells.empty:
        raise DataError("The file has no rows. It needs a header and at least one row of values.")
    lines = table_section(without_comments(lines, header), header, na)
    found = find_header(lines, header, named=names is not None)
    line, titles = found.line, found.titles
    width = int(grid.widths[line]) if line else 0
    body = lines.take(lines.cells.index > found.last)
    if not body.cells.empty:
        body = without_notes(body, width, na)
        body = without_repeated_header(body, grid.cells.loc[line]) if line else body
    for number, reason in grid.broken.items():
        if number == line or number in body.cells.index:
            raise unsplit(number, reason)
    if body.cells.empty:
        raise DataError("The file has a header but no rows. It needs at least one row of values.")
    if grid.delimiter is not None:
        _check_widths(body.widths, body.filled, titles, width)
    used = np.asarray(body.filled.any(axis=0))
    if used.sum() == 1 and (gaps := np.diff(body.cells.index) > 1).any() and not skip:
        notice(
            f"Skipped {gaps.sum()} empty stretches in the only column. They may be missing values."
        )
    kept = [j for j, title in enumerate(titles) if title or used[j]]
    named = _names([titles[j] for j in kept], kept, names, line)
    return body.cells.iloc[:, kept].set_axis(named, axis=1)


def _check_widths(
    widths: pd.Series, filled: np.ndarray, titles: list[str], header_width: int
) -> None:
    named = max((j + 1 for j, title in enumerate(titles) if title), default=int(widths.mode()[0]))
    if 1 < widths.min() == widths.max() < named:
        lacking = titles[widths.max() : named]
        notice(
            f"Every row has {widths.max()} cells and the header has {named}, so {listing(lacking)} "
            "is read as empty. If a name holds the separator, put that name in quotes."
        )
        return
    long = filled[:, max(header_width, named) :].any(axis=1)
    # A delimiter at the end of every line makes an empty last column, which few rows may fill.
    stray = filled[:, named:].any(axis=1)
    ragged = widths[(widths < named).to_numpy() | long | (stray & (stray.mean() < 0.5))]
    if len(ragged):
        lines = ragged.index[:10].tolist()
        more = f", nor do {len(ragged) - 1:,} more lines" if len(ragged) > 1 else ""
        raise DataError(
            f"Line {lines[0]} has {counted(ragged.iloc[0], 'cell')} and does not fit the header's "
            f"{named}{more}. Mend the file, leave such lines out with {option('skip', lines)}, "
            f"or name the separator, as in {option('sep', ';')}."
        )


def _names(
    titles: list[str], places: list[int], given: Sequence[str] | None, line: int
) -> list[str]:
    if given is not None and len(given) != len(titles):
        raise DataError(f"The table has {len(titles)} columns, but {len(given)} names were given.")
    prefix = UNNAMED if line else "column_"
    names = list(given or (t or f"{prefix}{j + 1}" for t, j in zip(titles, places, strict=True)))
    first: dict[str, int] = {}
    for position, name in enumerate(names):
        if first.setdefault(name, position) != position:
            raise DataError(
                f"Columns {places[first[name]] + 1} and {places[position] + 1} of line "
                f"{line} are both named {name!r}: a duplicate header. Rename one, or name all "
                f"columns, as in {option('names', ['a', 'b'])}."
            )
    return names


def labelled_total(body: pd.DataFrame) -> tuple[int, str] | None:
    """The line and the wording of a row that calls itself a total."""
    if len(body) <= 2:
        return None
    for name in body.columns[matches_in(body.iloc[[0, -3, -2, -1]], _TOTAL).any(axis=0)]:
        marked = body[name][matches(body[name], _TOTAL)]
        if marked.str.lower().is_unique:  # A label that recurs is a label.
            return int(marked.index[0]), f"{marked.iloc[0]!r} in column {name!r}"
    return None


def summing_row(frame: pd.DataFrame) -> tuple[int, str] | None:
    """The last line, if its numbers are the sums of all those above."""
    numbers = frame.select_dtypes("number").astype(float)
    if len(frame) < 4 or numbers.empty:
        return None
    last, above = numbers.iloc[-1], numbers.iloc[:-1]
    telling = last.notna() & ((above.fillna(0) != 0).sum() >= 3) & (last != 0)
    sums = telling & np.isclose(last, above.sum(), rtol=1e-6, atol=0)
    # In a short table one column may add up by chance.
    if sums.sum() >= max(telling.sum() / 2, 1 if len(frame) > 6 else 2):
        name = sums.idxmax()
        evidence = f"{last[name]:g} in column {name!r} is the sum of the cells above"
        return int(frame.index[-1]), evidence
    return None
