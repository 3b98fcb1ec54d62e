"""Find the table in a grid, among titles, comments, other tables and notes, and name it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ..support.errors import DataError, counted, listing, notice, option
from ..support.tolerances import TOTAL_ROW
from .grid import Grid, unsplit
from .headers import find_header
from .patterns import GAP, NUMBER, WORD, holding_values, matches, matches_in, shapes

UNNAMED = "unnamed_"
TOTAL = (
    r"(?i)(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|somme|suma|celkem|average|mean"
    r"|итого|合計|合计)[^\pL\pN]*"
)
_FORMAT = r"\d*[sdn]|:?-{3,}:?|={3,}"  # As in 15s for text of 15 letters, or a rule.
_MOST_OPENINGS = 200
_MOST_FACTS = 60
_MOST_NOTES = 500
_NOTE = r"(?i)[#*©(\[]|(sources?|notes?|quelle|copyright|legend)\b|.*(: |:$)|\S+\s+\S+\s+\S"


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
    lines = table_section(_without_formats(without_comments(lines, header)), header, na)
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
    named = column_names([titles[j] for j in kept], names, kept, line)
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
            f"{named}{more}. Correct the file, leave such lines out with {option('skip', lines)}, "
            f"or name the separator, as in {option('sep', ';')}."
        )


def column_names(
    titles: list[str], given: Sequence[str] | None, places: Sequence[int] = (), line: int = 1
) -> list[str]:
    """The names `given`, or else the titles that stand at these `places` of the header's line."""
    places = places or range(len(titles))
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
    for name in body.columns[matches_in(body.iloc[[0, -3, -2, -1]], TOTAL).any(axis=0)]:
        marked = body[name][matches(body[name], TOTAL)]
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
    sums = telling & np.isclose(last, above.sum(), rtol=TOTAL_ROW, atol=0)
    # In a short table one column may add up by chance.
    if sums.sum() >= max(telling.sum() / 2, 1 if len(frame) > 6 else 2):
        name = sums.idxmax()
        evidence = f"{last[name]:g} in column {name!r} is the sum of the cells above"
        return int(frame.index[-1]), evidence
    return None


def without_comments(lines: Grid, header: int | None) -> Grid:
    """Drop the lines that start with #, unless they are shaped like the table's lines."""
    marked = matches(lines.cells[0], "(?s)#.*").to_numpy()
    if not marked.any() or marked.all():
        return lines
    widths, counts = lines.widths.to_numpy(), lines.filled.sum(axis=1)
    usual = np.bincount(widths[~marked]).argmax()
    spaced = matches(lines.cells[0], r"(?s)#(\s.*|#.*)?").to_numpy()
    leading = np.logical_and.accumulate(marked)
    lone = spaced & (counts == 1) & (np.median(counts[~marked]) > 1)
    above_another = leading & spaced & np.append(leading[1:], False) & (lines.cells[0] != "#")
    comments = (spaced | leading) & (widths != usual) | lone | above_another.to_numpy(dtype=bool)
    comments &= lines.cells.index != header
    if comments.any():
        count, first = int(comments.sum()), lines.cells.index[comments][0]
        notice(f"Skipped {count:,} comment line{'s' * (count > 1)}, from line {first} on.")
    return lines.take(~comments)


def _without_formats(lines: Grid) -> Grid:
    """Drop a line of column formats or of dashes between the header and the first row."""
    top = lines.take(slice(1, 3))
    formats = (matches_in(top.cells, _FORMAT) | ~top.filled).all(axis=1)
    if formats.tolist() != [True, False] or top.filled[0].sum() < 2:
        return lines
    if not top.cells.iloc[0].str.contains(r"[\d=-]").any():  # Letters alone are labels.
        return lines
    notice(f"Skipped line {top.cells.index[0]}, which only gives the columns' formats.")
    return lines.take(lines.cells.index != top.cells.index[0])


def table_section(lines: Grid, header: int | None, na: Collection[str]) -> Grid:
    """The lines of the table that `header` starts, or else of the first that is not just facts."""
    valued = holding_values(lines.cells)
    numbers = lines.cells.index
    if header:
        valued &= numbers > header
    openings = _openings(lines, valued, na, header is None)
    bounds = list(pairwise([0, *(start for start, _ in openings), len(valued)]))
    chosen = 0
    while header is None and chosen < len(openings):
        (start, end), rest = bounds[chosen], valued[bounds[chosen][1] :]
        if not _are_facts(lines.take(slice(start, end)), valued[start:end], int(rest.sum())):
            break
        chosen += 1
    if chosen:
        top, fact, head = numbers[[0, np.argmax(valued), openings[chosen - 1][1]]].tolist()
        notice(
            f"Took what stands above line {head}, such as line {fact}, for facts about "
            f"the table. If the header is elsewhere, say so with {option('header', top)}."
        )
    if others := openings[chosen:]:
        heads = [int(numbers[head]) for _, head in others]
        start, head = others[0]
        titles = [cell for cell in lines.cells.iloc[start] if cell] if start < head else []
        notice(
            f"The file holds more tables, with headers on line{'s' * (len(heads) > 1)} "
            f"{listing(heads)}. Read the one that ends on line {numbers[start - 1]}. "
            f"{option('header', heads[0])} picks the next"
            + (f", {titles[0]!r}." if len(titles) == 1 else ".")
        )
    return lines.take(slice(*bounds[chosen]))


def _openings(
    lines: Grid, valued: np.ndarray, na: Collection[str], facts: bool
) -> list[tuple[int, int]]:
    """For each table after the first, the positions of its first line and of its header."""
    numbers, cells = lines.cells.index.to_numpy(), lines.cells
    rows = np.flatnonzero(valued)
    found: list[tuple[int, int]] = []
    for place in np.flatnonzero(np.diff(rows) > 1)[:_MOST_OPENINGS]:
        last, first = rows[place], rows[place + 1]
        gaps = np.flatnonzero(np.diff(numbers[last:first]) > 1)
        if not (len(gaps) or first - last > 2 or (facts and place < _MOST_FACTS)):
            continue
        # Below a header of several lines may stand the index's name alone.
        head = first - 1 - (first - last > 2 and lines.filled[first - 1].tolist()[:2] == [1, 0])
        titles, below = shapes(cells.iloc[head], na), shapes(cells.iloc[first], na)
        named = (titles == WORD) & (below >= NUMBER)
        if not named.any() or (titles >= NUMBER).any() or lines.filled[first].sum() < 2:
            continue
        if len(gaps):
            fits = named.sum() > 1 or numbers[first] == numbers[first - 1] + 1
        else:  # With no empty line, it takes more to tell a header from a line of mistakes.
            start = found[-1][0] if found else 0
            fits = (named.sum() > 1 or lines.widths.iloc[head] != lines.widths.iloc[last]) and (
                lines.filled[last + 1].sum() == 1 < first - last - 1
                or (
                    not cells.iloc[head].equals(cells.iloc[start])
                    and _are_facts(
                        lines.take(slice(start, last + 1)),
                        valued[start : last + 1],
                        len(rows) - place - 1,
                    )
                )
            )
        if fits:
            found.append((int(last + 1 + (gaps[-1] if len(gaps) else 0)), int(head)))
            if len(gaps) > 1 and lines.filled[last + 1 + gaps[-2] : found[-1][0]].sum() == 1:
                found[-1] = (int(last + 1 + gaps[-2]), int(head))  # A title that stands apart.
    return found


def _are_facts(lines: Grid, valued: np.ndarray, rows_below: int) -> bool:
    """Whether these lines are metadata: one line of values, or a name and a value on each."""
    if valued.sum() == 1:
        return rows_below > 1 or bool(valued[0])
    if len(valued) > _MOST_FACTS:
        return False
    named = (shapes(lines.cells[0][valued]) == WORD).all()
    pairs = np.median(lines.filled[valued].sum(axis=1)) <= 2 and rows_below >= valued.sum()
    return bool(named and (pairs or valued[0])) or bool(lines.filled.sum(axis=1).max() == 1)


def without_notes(body: Grid, header_width: int, na: Collection[str]) -> Grid:
    """Drop the legend, the source or the footnotes below the last row."""
    numbers, widths = body.cells.index, body.widths.to_numpy()
    sample = np.array([shapes(row, na) for row in body.cells.iloc[:5].to_numpy()])
    valued = ((sample >= NUMBER).sum(axis=0) >= (sample == WORD).sum(axis=0)) & (
        sample >= NUMBER
    ).any(axis=0)
    spaced = len(numbers) > 2 and np.diff(numbers[:3]).min() > 1
    start = len(numbers)
    for place in range(len(numbers) - 1, max(0, len(numbers) - _MOST_NOTES), -1):
        cells = body.cells.iloc[place].tolist()
        shape, text = shapes(cells, na), [cell for cell in cells if cell]
        fits = widths[place] in (widths[0], header_width) or body.delimiter is None
        wrong = (shape[valued] == WORD).any()
        apart = numbers[place] > numbers[place - 1] + 1 and not spaced
        prose = bool(re.match(_NOTE, text[0])) and (len(text) == 1 or wrong or not fits)
        if fits and not wrong and ((shape[valued] != GAP).any() or not valued.any()):
            break
        if (shape[valued] >= NUMBER).any() and not (apart or prose or shape[0] == WORD):
            break
        # A label alone on a line that fits is a row with its numbers missing.
        if (shape == WORD).any() and (
            (
                apart
                and (prose or wrong or not fits)
                and not (fits and (shape >= NUMBER).any() and not prose)
            )
            or (prose and (wrong or not fits) and not (shape[valued] >= NUMBER).any())
        ):
            start = place
    if start < len(numbers):
        count = len(numbers) - start
        notice(
            f"Skipped {count:,} line{'s' * (count > 1)} of notes below the table, from "
            f"{next(cell for cell in body.cells.iloc[start] if cell)[:40]!r} on line "
            f"{numbers[start]}."
        )
    return body.take(slice(start))


def without_repeated_header(body: Grid, titles: pd.Series) -> Grid:
    """Drop the header where it comes again, as in files that were joined end to end."""
    again = np.ones(len(body.cells), dtype=bool)
    for place, title in titles.items():
        again &= (body.cells[place] == title).to_numpy(dtype=bool)
        if not again.any():
            return body
    if again.all() or not holding_values(body.cells.iloc[:5]).any() or shapes(titles).max() != WORD:
        return body
    notice(f"Skipped the header where it comes again, on line {listing(body.cells.index[again])}.")
    return body.take(~again)
