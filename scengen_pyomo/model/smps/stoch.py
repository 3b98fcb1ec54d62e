"""The stoch file: its INDEP, BLOCKS and SCENARIOS sections, as independent sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import DataError, notice
from .core import Core
from .entries import Entry, bound_entry, is_bound, row_entry
from .lines import Line, parsed
from .periods import Periods
from .sources import LAWS, Source, check_cells

_NEUTRAL = {"REPLACE": None, "ADD": 0.0, "MULTIPLY": 1.0}
# Many probabilities of few digits each can miss 1 by this much.
_SUM_TOLERANCE = 0.02


@dataclass
class _Outcome:
    """What it leaves out is as in the outcome `parent`, or for -1 as in the core."""

    probability: float
    parent: int = -1
    branches: int = 1
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass
class _Draft:
    line: Line
    how: str
    period: int | None
    outcomes: list[_Outcome] = field(default_factory=list)
    quantiles: Any = None


def read_sources(path: Path, core: Core, periods: Periods) -> list[Source]:
    sections = ("INDEP", "BLOCKS", "SCENARIOS")
    drafts = parsed(path, sections, partial(_Listing, core, periods)).drafts.values()
    sources = [_source(draft, core, periods) for draft in drafts]
    if not any(source.entries for source in sources):
        raise DataError(f"{path.name} makes nothing random. It needs {' or '.join(sections)}.")
    _refuse_clashes(sources)
    totals = [(sum(o.probability for o in draft.outcomes), draft.line) for draft in drafts]
    total, line = max(totals, key=lambda pair: abs(pair[0] - 1))
    if abs(total - 1) > 1e-6:
        notice(
            f"The probabilities from line {line.number} of {path.name} sum to {total:.7g}. They "
            "are scaled to sum to 1, so a value found with them as written differs a little."
        )
    return sources


class _Listing:
    """What the file's lines say, each checked."""

    def __init__(self, core: Core, periods: Periods, lines: Iterator[Line]) -> None:
        self.drafts: dict[Any, _Draft] = {}
        self._core, self._periods = core, periods
        self._entries: dict[tuple[str, str], Entry] = {}
        self._scenarios: dict[str, int] = {}
        self._law, self._how = "DISCRETE", "REPLACE"
        self._open: _Outcome | None = None
        for line in lines:
            if line.is_header:
                self._header(line)
            elif line.section == "INDEP":
                self._independent(line)
            elif self._opens(line, "BL" if line.section == "BLOCKS" else "SC"):
                self._open = (self._block if line.section == "BLOCKS" else self._scenario)(line)
            else:
                self._values(line)

    def _header(self, line: Line) -> None:
        self._law, self._how, self._open = "DISCRETE", "REPLACE", None
        laws = ["DISCRETE", *(LAWS if line.section == "INDEP" else ())]
        for word in map(str.upper, line.fields[1:]):
            if word in _NEUTRAL:
                self._how = word
            elif word in laws:
                self._law = word
            else:
                raise line.error(
                    f"{line.section} {word[:40]} is not supported. It takes {', '.join(laws)}, "
                    "and then REPLACE, ADD or MULTIPLY."
                )

    def _opens(self, line: Line, code: str) -> bool:
        first, *rest = line.fields
        is_entry = first in self._core.columns and rest and rest[0] in self._core.rows
        return first.upper() == code and not is_entry

    def _independent(self, line: Line) -> None:
        entry, rest = self._entry(line)
        if len(rest) not in (2, 3):
            line.expect([], "a column, a row, a number, perhaps a period, and another number")
        period = self._period(line, rest[1:-1])
        value = line.value(rest[0])
        if self._law == "DISCRETE":
            draft = self._draft((entry, self._how, period), line, period)
            draft.outcomes.append(_Outcome(_probability(line, rest[-1]), values={entry: value}))
            return
        needs, valid, quantiles = LAWS[self._law]
        second = line.value(rest[-1])
        if not valid(value, second):
            raise line.error(f"{self._law} needs {needs}, not {value:g} and {second:g}.")
        draft = self._draft(line.number, line, period)
        draft.outcomes.append(_Outcome(1.0, values={entry: value}))
        draft.quantiles = partial(quantiles, value, second)

    def _block(self, line: Line) -> _Outcome:
        line.expect([3, 4], "BL, the block's name, its period and a probability")
        draft = self._draft(("BL", line.fields[1]), line, self._period(line, line.fields[2:-1]))
        parent = 0 if draft.outcomes else -1
        draft.outcomes.append(_Outcome(_probability(line, line.fields[-1]), parent))
        return draft.outcomes[-1]

    def _scenario(self, line: Line) -> _Outcome:
        counts = [4, 5] if len(self._periods) == 2 else [5]
        line.expect(counts, "SC, the scenario's name, its parent, a probability and a period")
        _, name, parent, probability, *period = line.fields
        if name in self._scenarios:
            raise line.error(f"The scenario {name!r} is declared twice. Rename one.")
        from_core = parent.strip("'\"").upper() == "ROOT" and parent not in self._scenarios
        outcome = _Outcome(
            _probability(line, probability),
            -1 if from_core else line.find(parent, self._scenarios, "earlier scenario"),
            self._period(line, period) or 1,
        )
        self._scenarios[name] = len(self._scenarios)
        self._draft("SC", line, None).outcomes.append(outcome)
        return outcome

    def _values(self, line: Line) -> None:
        if self._open is None:
            raise line.error("A value comes before any BL or SC line. Add that line.")
        entry, rest = self._entry(line)
        if len(rest) != 1 and (len(rest) != 3 or entry.row < 0):
            line.expect([], "a column, and one or two rows with a number each")
        pairs = [(entry, rest[0])]
        if len(rest) == 3:
            pairs.append((self._row_entry(line, rest[1]), rest[2]))
        for entry, text in pairs:
            value = line.value(text)
            if self._open.values.setdefault(entry, value) != value:
                raise line.error(f"{entry.name} gets a second, different value. Drop one.")

    def _entry(self, line: Line) -> tuple[Entry, list[str]]:
        """The entry that a line starts with, and the fields after it."""
        fields = line.fields
        if len(fields) < 3:
            line.expect([], "a column, a row and a number")
        if not is_bound(fields, self._core):
            return self._row_entry(line, fields[1]), fields[2:]
        columns = self._core.columns
        unnamed = fields[1] in columns and fields[1] != self._core.set_names.get("BOUNDS")
        place = 1 if unnamed else 2
        entry = bound_entry(line, fields[0], fields[place], self._core)
        return entry, fields[place + 1 :]

    def _row_entry(self, line: Line, row: str) -> Entry:
        key = line.fields[0], row
        if key not in self._entries:
            self._entries[key] = row_entry(line, *key, self._core)
        return self._entries[key]

    def _period(self, line: Line, named: list[str]) -> int | None:
        if len(self._periods) == 2:  # There is no choice, and files often misspell the name.
            return 1
        return line.find(named[0], self._periods.names, "period") if named else None

    def _draft(self, key: Any, line: Line, period: int | None) -> _Draft:
        draft = self.drafts.setdefault(key, _Draft(line, self._how, period))
        if (draft.how, draft.period) != (self._how, period):
            raise line.error(
                f"This goes on from line {draft.line.number}, but in another period or with "
                "another of REPLACE, ADD and MULTIPLY. Make them agree."
            )
        return draft


def _probability(line: Line, text: str) -> float:
    value = line.value(text)
    if not 0 <= value <= 1 + _SUM_TOLERANCE:
        raise line.error(f"A probability must lie between 0 and 1, not {text}.")
    return value


def _source(draft: _Draft, core: Core, periods: Periods) -> Source:
    shares = np.array([outcome.probability for outcome in draft.outcomes])
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise draft.line.error(
            f"The probabilities that start here sum to {shares.sum():.6g}, not 1. Correct them."
        )
    entries = list(dict.fromkeys(entry for outcome in draft.outcomes for entry in outcome.values))
    check_cells(len(shares), max(len(entries), len(periods)), "Use a file with fewer scenarios.")
    place = {entry: k for k, entry in enumerate(entries)}
    neutral = _NEUTRAL[draft.how]
    # The last row, which the parent -1 finds, is the core.
    values = np.empty((len(shares) + 1, len(entries)))
    values[-1] = [entry.in_core(core) for entry in entries] if neutral is None else neutral
    for k, outcome in enumerate(draft.outcomes):
        values[k] = values[outcome.parent]
        values[k, [place[entry] for entry in outcome.values]] = list(outcome.values.values())
    kept = np.flatnonzero(shares)
    is_tree = draft.line.section == "SCENARIOS" and len(periods) > 2
    nodes = _nodes(draft.outcomes, len(periods))[kept] if is_tree else None
    period = draft.period or max(1, min((entry.period(periods) for entry in entries), default=1))
    shares = shares[kept] / shares.sum()
    return Source(
        draft.line, draft.how, entries, period, values[kept], shares, draft.quantiles, nodes
    )


def _nodes(scenarios: list[_Outcome], periods: int) -> np.ndarray:
    nodes = np.zeros((len(scenarios) + 1, periods), dtype=np.int64)
    for k, scenario in enumerate(scenarios):
        nodes[k] = nodes[scenario.parent]
        nodes[k, scenario.branches :] = k + 1
    return nodes


def _refuse_clashes(sources: list[Source]) -> None:
    first: dict[tuple[str, int, int], Source] = {}
    for source in sources:
        for entry in source.entries:
            for kind in ("lower", "upper") if entry.kind == "fixed" else (entry.kind,):
                key = kind, entry.row, entry.column
                if key in first and (source.how == "REPLACE" or entry.row < 0):
                    raise source.line.error(
                        f"{entry.name} is already random from line {first[key].line.number}. "
                        "Drop one of the two."
                    )
                first[key] = source
