"""The stoch file: which numbers of the core are random, and their distribution.

Its INDEP, BLOCKS and SCENARIOS sections become independent random elements: one entry with its
distribution, a block of entries with its joint outcomes, or a whole tree of scenarios.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...data.families import member_name
from ...support.errors import DataError, notice
from ...support.tolerances import SMPS_PROBABILITY_ERROR, SMPS_PROBABILITY_ROUNDING
from .core import Core, Periods
from .lines import Line, parsed

MOST_CELLS = 50_000_000
_NO_BOUND = 1e30  # A table holds finite numbers only.
_LEAST_LEVEL = 1e-16  # The quantiles at 0 and 1 may be infinite.
_NEUTRAL = {"REPLACE": None, "ADD": 0.0, "MULTIPLY": 1.0}
_BOUND_KINDS = {"LO": "lower", "LI": "lower", "UP": "upper", "UI": "upper", "FX": "fixed"}
_USUAL_NAMES = {"RHS": ("RHS", "RHS1", "RIGHT"), "RANGES": ("RANGES", "RANGE", "RNG")}
# By name: what its two numbers must be, the test of that, and the quantile function.
_DISTRIBUTIONS: dict[str, tuple[str, Callable[[float, float], bool], Callable[..., Any]]] = {
    "UNIFORM": (
        "its lower end, and then its upper end",
        lambda low, high: low <= high,
        lambda low, high, u: low + (high - low) * u,
    ),
    "NORMAL": (
        "a mean, and a variance of zero or more",
        lambda _, variance: variance >= 0,
        lambda mean, variance, u: mean + math.sqrt(variance) * special.ndtri(u),
    ),
    "LOGNORM": (
        "its logarithm's mean, and a variance of zero or more",
        lambda _, variance: variance >= 0,
        lambda mean, variance, u: np.exp(mean + math.sqrt(variance) * special.ndtri(u)),
    ),
    "GAMMA": (
        "a scale and a shape, both above zero",
        lambda scale, shape: min(scale, shape) > 0,
        lambda scale, shape, u: scale * special.gammaincinv(shape, u),
    ),
    "BETA": ("two shapes, both above zero", lambda a, b: min(a, b) > 0, special.betaincinv),
}
_DISTRIBUTIONS["LOGNORMAL"] = _DISTRIBUTIONS["LOGNORM"]


class Entry(NamedTuple):
    """A random number of the core, with its `name` in the table. -1 is no row or column."""

    kind: str  # rhs, range, cost, coefficient, lower, upper or fixed
    row: int
    column: int
    name: str

    def in_core(self, core: Core) -> float:
        if self.kind == "rhs":
            return core.rhs.get(self.row, 0.0)
        if self.kind == "range":
            return core.ranges.get(self.row, 0.0 if core.kinds[self.row] == "E" else _NO_BOUND)
        if self.row >= 0:
            return core.terms[self.row].get(self.column, 0.0)
        bound = (core.high if self.kind == "upper" else core.low)[self.column]
        return min(max(bound, -_NO_BOUND), _NO_BOUND)

    def period(self, periods: Periods) -> int:
        return max(
            periods.of_row[self.row] if self.row >= 0 else 0,
            periods.of_column[self.column] if self.column >= 0 else 0,
        )


@dataclass(frozen=True, eq=False)
class RandomElement:
    """Entries that are random together. By `how` they REPLACE, ADD to or MULTIPLY the core's.

    A discrete element has `outcomes` by entries and their `probabilities`, and a continuous one
    has `quantiles`. A tree has `nodes`, outcomes by periods. Any other is seen in `period`.
    """

    line: Line
    how: str
    entries: list[Entry]
    period: int
    outcomes: np.ndarray
    probabilities: np.ndarray
    quantiles: Callable[[np.ndarray], np.ndarray] | None = None
    nodes: np.ndarray | None = None

    @property
    def size(self) -> float:
        return math.inf if self.quantiles else float(len(self.outcomes))

    def at(self, levels: np.ndarray) -> np.ndarray:
        """Inverse transform sampling: draws by entries, from numbers between 0 and 1."""
        if self.quantiles:
            return self.quantiles(levels.clip(_LEAST_LEVEL, 1 - _LEAST_LEVEL))[:, None]
        return self.outcomes[np.searchsorted(np.cumsum(self.probabilities)[:-1], levels, "right")]


def check_cells(rows: int, columns: int, cure: str) -> None:
    if rows * columns > MOST_CELLS:
        raise DataError(
            f"{rows:,} scenarios of {columns:,} numbers each are past the limit of "
            f"{MOST_CELLS:,} numbers in all. {cure}"
        )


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


def read_elements(path: Path, core: Core, periods: Periods) -> list[RandomElement]:
    sections = ("INDEP", "BLOCKS", "SCENARIOS")
    drafts = parsed(path, sections, partial(_StochParser, core, periods)).drafts.values()
    elements = [_element(draft, core, periods) for draft in drafts]
    if not any(element.entries for element in elements):
        raise DataError(f"{path.name} makes nothing random. It needs {' or '.join(sections)}.")
    _refuse_clashes(elements)
    totals = [(sum(o.probability for o in draft.outcomes), draft.line) for draft in drafts]
    total, line = max(totals, key=lambda pair: abs(pair[0] - 1))
    if abs(total - 1) > SMPS_PROBABILITY_ROUNDING:
        notice(
            f"The probabilities from line {line.number} of {path.name} sum to {total:.7g}. They "
            "are scaled to sum to 1, so a value found with them as written differs a little."
        )
    return elements


class _StochParser:
    """Checks each line of the file, and adds it to the draft of its random element."""

    def __init__(self, core: Core, periods: Periods, lines: Iterator[Line]) -> None:
        self.drafts: dict[Any, _Draft] = {}
        self._core, self._periods = core, periods
        self._entries: dict[tuple[str, str], Entry] = {}
        self._scenarios: dict[str, int] = {}
        self._distribution, self._how = "DISCRETE", "REPLACE"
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
        self._distribution, self._how, self._open = "DISCRETE", "REPLACE", None
        known = ["DISCRETE", *(_DISTRIBUTIONS if line.section == "INDEP" else ())]
        for word in map(str.upper, line.fields[1:]):
            if word in _NEUTRAL:
                self._how = word
            elif word in known:
                self._distribution = word
            else:
                raise line.error(
                    f"{line.section} {word[:40]} is not supported. It takes {', '.join(known)}, "
                    "and then REPLACE, ADD or MULTIPLY."
                )

    def _opens(self, line: Line, code: str) -> bool:
        return line.fields[0].upper() == code and not self._names_entry(line.fields)

    def _names_entry(self, fields: list[str]) -> bool:
        """A column may be named like a code or a bound's type, and is then followed by a row."""
        return len(fields) > 1 and fields[0] in self._core.columns and fields[1] in self._core.rows

    def _independent(self, line: Line) -> None:
        entry, rest = self._entry(line)
        if len(rest) not in (2, 3):
            line.expect([], "a column, a row, a number, perhaps a period, and another number")
        period = self._period(line, rest[1:-1])
        value = line.value(rest[0])
        if self._distribution == "DISCRETE":
            draft = self._draft((entry, self._how, period), line, period)
            draft.outcomes.append(_Outcome(_probability(line, rest[-1]), values={entry: value}))
            return
        needs, valid, quantiles = _DISTRIBUTIONS[self._distribution]
        second = line.value(rest[-1])
        if not valid(value, second):
            raise line.error(f"{self._distribution} needs {needs}, not {value:g} and {second:g}.")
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
        counts = [4, 5] if len(self._periods.names) == 2 else [5]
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
        columns, kind = self._core.columns, _BOUND_KINDS.get(fields[0].upper())
        if kind is None or self._names_entry(fields):
            return self._row_entry(line, fields[1]), fields[2:]
        unnamed = fields[1] in columns and fields[1] != self._core.set_names.get("BOUNDS")
        place = 1 if unnamed else 2
        j = line.find(fields[place], columns, "column")
        return Entry(kind, -1, j, member_name(kind, fields[place])), fields[place + 1 :]

    def _row_entry(self, line: Line, row: str) -> Entry:
        key = line.fields[0], row
        if key not in self._entries:
            self._entries[key] = _entry_in_row(line, *key, self._core)
        return self._entries[key]

    def _period(self, line: Line, named: list[str]) -> int | None:
        if len(self._periods.names) == 2:  # There is no choice, and files often misspell the name.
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
    if not 0 <= value <= 1 + SMPS_PROBABILITY_ERROR:
        raise line.error(f"A probability must lie between 0 and 1, not {text}.")
    return value


def _element(draft: _Draft, core: Core, periods: Periods) -> RandomElement:
    probabilities = np.array([outcome.probability for outcome in draft.outcomes])
    count, total = len(probabilities), probabilities.sum()
    if abs(total - 1) > SMPS_PROBABILITY_ERROR:
        raise draft.line.error(
            f"The probabilities that start here sum to {total:.6g}, not 1. Correct them."
        )
    entries = list(dict.fromkeys(entry for outcome in draft.outcomes for entry in outcome.values))
    check_cells(count, max(len(entries), len(periods.names)), "Use a file with fewer scenarios.")
    place = {entry: k for k, entry in enumerate(entries)}
    neutral = _NEUTRAL[draft.how]
    # The last row, which the parent -1 finds, is the core.
    values = np.empty((count + 1, len(entries)))
    values[-1] = [entry.in_core(core) for entry in entries] if neutral is None else neutral
    for k, outcome in enumerate(draft.outcomes):
        values[k] = values[outcome.parent]
        values[k, [place[entry] for entry in outcome.values]] = list(outcome.values.values())
    kept = np.flatnonzero(probabilities)
    is_tree = draft.line.section == "SCENARIOS" and len(periods.names) > 2
    nodes = _nodes(draft.outcomes, len(periods.names))[kept] if is_tree else None
    period = draft.period or max(1, min((entry.period(periods) for entry in entries), default=1))
    values, probabilities = values[kept], probabilities[kept] / total
    return RandomElement(
        draft.line, draft.how, entries, period, values, probabilities, draft.quantiles, nodes
    )


def _nodes(scenarios: list[_Outcome], periods: int) -> np.ndarray:
    """Scenarios by periods. Each probabilities its parent's nodes until it branches."""
    nodes = np.zeros((len(scenarios) + 1, periods), dtype=np.int64)
    for k, scenario in enumerate(scenarios):
        nodes[k] = nodes[scenario.parent]
        nodes[k, scenario.branches :] = k + 1
    return nodes


def _refuse_clashes(elements: list[RandomElement]) -> None:
    first: dict[tuple[str, int, int], RandomElement] = {}
    for element in elements:
        for entry in element.entries:
            for kind in ("lower", "upper") if entry.kind == "fixed" else (entry.kind,):
                key = kind, entry.row, entry.column
                if key in first and (element.how == "REPLACE" or entry.row < 0):
                    raise element.line.error(
                        f"{entry.name} is already random from line {first[key].line.number}. "
                        "Drop one of the two."
                    )
                first[key] = element


def _entry_in_row(line: Line, first: str, row: str, core: Core) -> Entry:
    """The entry in `row` of the column, right-hand side or range vector named `first`."""
    i = line.find(row, core.rows, "row")
    if first in core.columns:
        if first in (core.set_names.get("RHS"), core.set_names.get("RANGES")):
            raise line.error(f"{first!r} names both a column and a vector. Rename one in the core.")
        if i == core.objective:
            return Entry("cost", i, core.columns[first], member_name("cost", first))
        name = member_name("coefficient", (row, first))
        return Entry("coefficient", i, core.columns[first], name)
    own = [key for key in _USUAL_NAMES if core.set_names.get(key, "").upper() == first.upper()]
    sections = own or [key for key, names in _USUAL_NAMES.items() if first.upper() in names]
    if not sections:
        known = [core.set_names.get("RHS", "RHS"), *core.columns]
        raise line.unknown(first, known, "column or right-hand side")
    kind = "rhs" if sections[0] == "RHS" else "range"
    return Entry(kind, i, -1, member_name(kind, row))
