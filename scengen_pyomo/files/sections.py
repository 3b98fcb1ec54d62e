"""The part of a file that is its table, among comments, facts, other tables and a legend."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from ..support.errors import listing, notice, option
from .grid import Grid
from .patterns import GAP, NUMBER, WORD, holding_values, matches, shapes

_MOST_OPENINGS = 200
_MOST_FACTS = 60
_MOST_NOTES = 500
_NOTE = r"(?i)[#*©(\[]|(sources?|notes?|quelle|copyright|legend)\b|.*(: |:$)|\S+\s+\S+\s+\S"


def without_comments(lines: Grid, header: int | None) -> Grid:
    """A line that starts with # is a comment if it is not shaped like the table's lines."""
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
    """One line of values, values under no header, or a name and its value on each line."""
    if valued.sum() == 1:
        return rows_below > 1 or bool(valued[0])
    if len(valued) > _MOST_FACTS:
        return False
    named = (shapes(lines.cells[0][valued]) == WORD).all()
    pairs = np.median(lines.filled[valued].sum(axis=1)) <= 2 and rows_below >= valued.sum()
    return bool(named and (pairs or valued[0])) or bool(lines.filled.sum(axis=1).max() == 1)


def without_notes(body: Grid, header_width: int, na: Collection[str]) -> Grid:
    """Without the legend, the source or the footnotes below the last row."""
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
    """Files that were joined end to end keep their headers."""
    again = np.ones(len(body.cells), dtype=bool)
    for place, title in titles.items():
        again &= (body.cells[place] == title).to_numpy(dtype=bool)
        if not again.any():
            return body
    if again.all() or not holding_values(body.cells.iloc[:5]).any() or shapes(titles).max() != WORD:
        return body
    notice(f"Skipped the header where it comes again, on line {listing(body.cells.index[again])}.")
    return body.take(~again)
