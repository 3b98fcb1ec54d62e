"""Which lines of a table are its header, and the names that they give."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ..data.families import member_name, spelt_key
from ..support.errors import DataError, listing, notice, option
from .grid import Grid
from .patterns import GAP, MOMENT, NUMBER, NUMBER_LIKE, WORD, shapes

_SEARCHED_LINES = 50
_MOST_LEVELS = 4
_FEWEST_COUNTED = 4
_UNIT = (
    r"[(\[].*[)\]]|.*[°%€$£].*|\w{1,4}\^?\d?/\w{1,4}\^?\d?|[kMG]?Wh?|deg ?[CF]?|[mck]?m|[hk]?Pa"
    r"|kg|UTC|EUR|USD"
)


@dataclass(frozen=True)
class Header:
    line: int  # The line with the names, or 0 if there is none.
    last: int  # The body starts below this line.
    titles: list[str]


def find_header(lines: Grid, given: int | None, named: bool) -> Header:
    cells = lines.cells
    if given == 0:
        return Header(0, 0, [""] * cells.shape[1])
    if given is not None and given not in cells.index:
        raise DataError(f"Line {given} is empty or absent, so it cannot be the header.")
    place = _likeliest(lines) if given is None else cells.index.get_loc(given)
    line = int(cells.index[place])
    place, header = (
        None if named else _of_several_lines(lines, place, fixed=given is not None)
    ) or (place, Header(line, line, cells.iloc[place].tolist()))
    if given is not None:
        return header
    if header.line == header.last and _is_data(lines, place, named):
        header = Header(0, line - 1, [""] * cells.shape[1])
    if place:
        notice(
            f"Skipped {place} line{'s' * (place > 1)} above the "
            f"{'header' if header.line else 'table'} on line {cells.index[place]}. If the "
            f"header is on another line, give that line, as in "
            f"{option('header', int(cells.index[0]))}."
        )
    return header


def _likeliest(lines: Grid) -> int:
    """The position of the first line that is about as wide as the table."""
    all_counts = lines.filled.sum(axis=1)
    start = max(0, int(np.argmax(all_counts >= np.median(all_counts) / 2 + 0.5)) - 10)
    start = start if start > _SEARCHED_LINES / 4 else 0
    top = lines.take(slice(start, start + _SEARCHED_LINES))
    head, counts, widths = top.cells, top.filled.sum(axis=1), top.widths.to_numpy()
    numbers = np.array(
        [[bool(re.fullmatch(NUMBER_LIKE, c)) for c in row] for row in head.to_numpy()]
    )
    wide = counts >= max(np.median(counts[len(counts) // 2 :]) / 2, min(counts.max(), 2))
    # An index column has no title, which leaves a header of two columns with one cell.
    wide |= (counts == 1) & ~top.filled[:, 0] & (counts.max() == 2)
    wide &= ~head[0].str.startswith("# ").to_numpy(dtype=bool) | (widths == widths[-1])
    if lines.delimiter == " " and (fits := widths == np.median(widths)).any():
        wide &= fits  # Spaces split prose too.
    first = int(np.argmax(wide))
    if numbers.any():
        # Of several lines of words above the numbers, the header is the last of the fullest.
        end = int(np.argmax(numbers.any(axis=1) & (counts >= np.median(counts))))
        above = [i for i in range(first, end) if wide[i] and not numbers[i].any()]
        above = above[:1] + [i for i in above[1:] if MOMENT not in shapes(head.iloc[i])]
        apart = [
            i
            for i in above
            if counts[i] < counts[above].max() or head.index[i + 1] > head.index[i] + 1
        ]
        first = next((i for i in above if i not in apart), above[-1] if above else first)
        if counts.max() == 1 and above and re.search(r"\s.*\s|:", "".join(head.iloc[first])):
            first = above[-1]
    return start + first


def _of_several_lines(lines: Grid, place: int, fixed: bool) -> tuple[int, Header] | None:
    """A header of several lines, and its position: names over units, or levels of names."""
    start = place if fixed else max(0, place - 1)
    near = lines.cells.iloc[start : place + _MOST_LEVELS + 2]
    rows, numbers, at = near.to_numpy().tolist(), near.index.tolist(), place - start
    shape = np.array([shapes(row) for row in rows])
    end = next((i for i in range(at + 1, len(rows)) if (shape[i] >= NUMBER).any()), None)
    # Merged cells leave the top level with too few words to be taken for the header.
    under_merged = bool(at) and _repeats(rows[at]) and numbers[0] + 1 == numbers[1]
    lowest = at + 1 if under_merged else at + 2
    # pandas writes the index's name on a line of its own, below the levels.
    index = next(
        (i for i in range(lowest, len(rows) - 1) if _names_index(shape[i], shape[i + 1])), None
    )
    if index is not None and not _repeats(rows[at]) and index != (end or 0) - 1:
        index = None
    if index is None and end is None:
        return None
    data = index + 1 if index is not None else end or 0
    amounts = shape[data] == NUMBER
    levels = list(range(at, data if index is None else index))
    if not amounts.any() or numbers[data - 1] - numbers[at] != data - 1 - at:
        return None
    if index is None and len(levels) == 2 and not _repeats(rows[at]):
        units = [
            cell for cell, amount in zip(rows[at + 1], amounts, strict=True) if amount and cell
        ]
        if not units or np.mean([bool(re.fullmatch(_UNIT, unit)) for unit in units]) < 0.5:
            return None
        notice(f"Skipped the units on line {numbers[at + 1]}: {listing(units, 4)}.")
        return place, Header(numbers[at], numbers[at + 1], rows[at])
    if under_merged and len(levels) == 1:
        levels = [0, *levels]
    if (
        lines.delimiter == " "
        or len(levels) < 2
        or (index is None and not any(_repeats(rows[i]) for i in levels))
    ):
        return None
    if (shape[levels[-1]][amounts] == GAP).all():
        return None
    titles = _joined([rows[i] for i in levels], rows[index] if index is not None else None)
    if _repeats(titles):
        return None
    notice(
        f"Lines {numbers[levels[0]]} to {numbers[data - 1]} are one header, with names such as "
        f"{titles[int(np.flatnonzero(amounts)[-1])]!r}."
    )
    return start + levels[0], Header(numbers[levels[0]], numbers[data - 1], titles)


def _names_index(shape: np.ndarray, below: np.ndarray) -> bool:
    count = int((shape != GAP).sum())
    return count > 0 and bool((shape[:count] == WORD).all() and NUMBER in below[count:])


def _repeats(titles: list[str]) -> bool:
    named = [title for title in titles if title]
    return len(set(named)) < len(named)


def _joined(levels: list[list[str]], index: list[str] | None) -> list[str]:
    titles, carried = [], [""] * len(levels)
    for place, parts in enumerate(zip(*levels, strict=True)):
        if index and index[place]:
            titles.append(index[place])
            continue
        # A merged cell has its text in its first column only.
        carried = [
            part or (before if any(parts[depth + 1 :]) else "")
            for depth, (part, before) in enumerate(zip(parts, carried, strict=True))
        ]
        family, *keys = [part for part in carried if part] or [""]
        if len(set(parts)) == 1 and place == 0:
            keys = []
        titles.append(member_name(family, tuple(map(spelt_key, keys))) if keys else family)
    return titles


def _is_data(lines: Grid, place: int, named: bool) -> bool:
    """Whether the likeliest header is the first row. Refuses where only the user can know."""
    rows = lines.cells.iloc[place : place + _SEARCHED_LINES]
    line, titles = int(rows.index[0]), [title for title in rows.iloc[0] if title]
    first, second = shapes(rows.iloc[0]), shapes(rows.iloc[min(1, len(rows) - 1)])
    both = (first != GAP) & (second != GAP)
    alike = len(rows) > 1 and bool((first == second)[both].all())
    # Under a header's empty cell stands an index, which no row would lack.
    dated = (first == MOMENT)[both].any() and bool(rows.iloc[0, np.argmax(second != GAP)])
    numeric = np.mean([bool(re.fullmatch(NUMBER_LIKE, title)) for title in titles])
    if not (alike and dated):
        words = rows.iloc[:, first == WORD]
        recurs = alike and (words.iloc[1:] == words.iloc[0]).any(axis=None)
        years = all(re.fullmatch(r"(19|20)\d\d", title) for title in rows.iloc[0][first == NUMBER])
        if numeric == 1 or (alike and numeric > 0.5 and not (recurs or years)):
            return _numbers_are_data(line, titles, named)
        if not (alike and numeric):
            return False
        if not (recurs or any(re.fullmatch(r"[-+]?\d+[.,]\d+", title) for title in titles)):
            if not (years or named):
                _took_numbers(line)
            return False
    if not named:
        notice(
            f"Line {line} looks like a row, so the file is read without a header, as 'column_1' "
            f"and so on. {option('names', ['a', 'b'])} names the columns. If it is the header, "
            f"say {option('header', line)}."
        )
    return True


def _numbers_are_data(line: int, titles: list[str], named: bool) -> bool:
    """Whether a first line of numbers is data. It is names only if they count up, as years do."""
    after_name = len(titles) > _FEWEST_COUNTED and not titles[0].isdecimal()
    numbers = titles[1:] if after_name else titles
    counted = all(map(str.isdecimal, numbers)) and set(np.diff(list(map(int, numbers)))) == {1}
    if named and not counted:
        return True
    if not counted and titles != ["0"]:
        raise DataError(
            f"Line {line} holds numbers ({listing(titles, 3)}) where the column names should be. "
            f"If they are names, say {option('header', line)}. If the file has no header, say "
            f"{option('header', 0)}."
        )
    _took_numbers(line)
    return False


def _took_numbers(line: int) -> None:
    notice(
        f"Took the numbers on line {line} as column names. If they are data, say "
        f"{option('header', 0)}."
    )
