"""The arrays of a whole horizon, read stage by stage.

Each number of the model is known from some stage on, and until then it has its value in a
reference row. A constraint is enforced in the first stage that knows all its numbers and has
decided all its variables. What earlier stages have added to its sum is the state.

Bounds and costs fit the same scheme. Each variable has a row of its own, which holds those bounds
that become known after it is decided, and the objective is a last row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..lp.scaling import Scaling
from ..model.merging import in_one_pattern, stacked
from ..model.problem import Problem
from ..model.standard_form import Names, Pattern, ScenarioBatch, batch_of
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ModelError
from .policy import padded
from .stage_problems import StageProblems

# A number of the model: its part, and the names of its constraint and variable, or "".
Key = tuple[str, str, str]
# A sum in the state: "constraint" or "variable", and its name.
State = tuple[str, str]

SIDES = ("row_low", "row_high")
_ROWS_WORTH_A_TRACE = 32


class CannotSplit(ModelError):
    """The model does not fall into stage problems. The message gives the cause."""


@dataclass(frozen=True, eq=False)
class Timing:
    """When a model's numbers become known. Stages count from the root's 0.

    Attributes:
        known: The stage of each number that depends on the data.
        early: The stages of variables that no stage names, and that are not left to the last.
        carried: Constraints whose side depends on earlier stages. Its changes join the state.
        stepwise: Whether one of those sides changes in several stages.
    """

    known: Mapping[Key, int]
    early: Mapping[str, int] = field(default_factory=dict)
    carried: Sequence[str] = ()
    stepwise: bool = False


class Rows:
    """Compiles paths. Columns other than `read` stay at the reference row's values."""

    def __init__(
        self, problem: Problem, reference: pd.DataFrame, read: Sequence, like: pd.DataFrame
    ) -> None:
        """The model is traced on `like`, which holds paths like those to come."""
        self._reference, self._read = reference.head(1), set(read)
        frame = self._framed(like)
        # Many more rows are to come, so a trace pays even if these are few.
        copies = np.arange(max(len(frame), _ROWS_WORTH_A_TRACE * bool(len(like)))) % len(frame)
        self.program = StochasticProgram.of(problem, frame.iloc[copies])

    def compile(self, frame: pd.DataFrame) -> ScenarioBatch:
        """One batch, whose member 0 is the reference. It stands in for what `frame` lacks."""
        if (batches := self.program.on(self._framed(frame)).batches) is None:
            raise CannotSplit("it is not linear")
        return _united(batches)

    def padded(self, frame: pd.DataFrame) -> pd.DataFrame:
        return padded(frame.loc[:, frame.columns.isin(self._read)], self._reference)

    def _framed(self, frame: pd.DataFrame) -> pd.DataFrame:
        own = self.padded(frame)
        return pd.concat([self._reference, own][: 1 + bool(len(own))], ignore_index=True)


def _united(batches: Sequence[ScenarioBatch]) -> ScenarioBatch:
    """The rows in order, in one pattern. A constraint that a row lacks has no sides there."""
    batches = sorted(batches, key=lambda batch: batch.rows.min())
    names = dict.fromkeys(name for batch in batches for name in batch.names.constraints)
    for index, batch in enumerate(batches):
        if lacking := sorted(names.keys() - batch.names.constraints):
            places, count = batch.places, len(lacking)
            ends = np.repeat(places.offset - len(places.matrix) - [len(places.row_high), 0], count)
            starts = np.pad(batch.pattern.row_starts, (0, count), "edge")
            batches[index] = replace(
                batch,
                pattern=batch.pattern._replace(row_starts=starts),
                base=np.insert(batch.base, ends, np.repeat([-np.inf, np.inf], count)),
                varying=batch.varying + np.searchsorted(ends, batch.varying, "right"),
                names=Names(batch.names.variables, [*batch.names.constraints, *lacking]),
            )
    if (alike := in_one_pattern(batches)) is None:
        raise CannotSplit("a variable is integer in some rows only, or two parts share a name")
    return stacked(alike)


def keys_of(batch: ScenarioBatch, places: np.ndarray) -> list[Key]:
    """The names of these numbers of the batch's vector."""
    parts, (variables, constraints), rows = batch.places, batch.names, batch.pattern.rows
    ends, keys = np.cumsum([len(part) for part in parts]), []
    for place, index in zip(places, np.searchsorted(ends, places, "right"), strict=True):
        part, at = parts._fields[index], place - parts[index][0]
        if part == "matrix":
            keys.append((part, constraints[rows[at]], variables[batch.pattern.columns[at]]))
        elif part in SIDES:
            keys.append((part, constraints[at], ""))
        else:
            keys.append((part, "", "" if part == "offset" else variables[at]))
    return keys


class Horizon:
    """A batch from `Rows.compile`, in stages.

    Attributes:
        stage_of: The stage of each variable.
        closes: For each row, the last stage that adds to it. It is enforced there.
        opens: For each row, the first such stage.
    """

    def __init__(
        self, batch: ScenarioBatch, widths: Sequence[int], timing: Timing, scaling: Scaling
    ) -> None:
        self.batch, self.timing = (batch := scaling.applied(batch)), timing
        pattern, places, size = batch.pattern, batch.places, len(batch.base)
        self.column = {name: j for j, name in enumerate(batch.names.variables)}
        self.row = {name: i for i, name in enumerate(batch.names.constraints)}
        width, self.height = len(self.column), len(self.row)
        self.objective, each = self.height + width, np.arange(width)
        self.stage_of = np.searchsorted(np.cumsum(widths), each, "right")
        for name in timing.early.keys() & self.column.keys():
            self.stage_of[self.column[name]] = timing.early[name]
        # The vector gets three more numbers, for the variables' own rows.
        one, no_low, no_high = range(size, size + 3)
        self._reference = np.append(batch.vector(0), [1, -np.inf, np.inf])
        self._in_table = np.full(size + 3, -1)
        self._in_table[batch.varying] = np.arange(len(batch.varying))
        self.known, self.closes = np.zeros(size + 3, int), np.zeros(self.objective + 1, int)
        self._read_timing(places._asdict())
        late_low, late_high = (self.known[side] > self.stage_of for side in places[1:3])
        self._low = np.where(late_low, no_low, places.low)
        self._high = np.where(late_high, no_high, places.high)
        self._row_low = np.r_[places.row_low, np.where(late_low, places.low, no_low), no_low]
        self._row_high = np.r_[places.row_high, np.where(late_high, places.high, no_high), no_high]
        self._enforced = np.r_[np.ones(self.height, dtype=bool), late_low | late_high, False]
        self._cost = places.cost
        self.rows = np.r_[pattern.rows, self.height + each, np.full(width, self.objective)]
        self.columns = np.r_[pattern.columns, each, each]
        self.places = np.r_[places.matrix, np.full(width, one), places.cost]
        self._starts = np.searchsorted(self.rows, np.arange(self.objective + 2))
        np.maximum.at(self.closes, self.rows, self.stage_of[self.columns])
        np.maximum.at(self.closes, self.height + self.columns, self.known[self.places])
        self._carried = np.zeros(self.objective + 1, dtype=bool)
        self._carried[[self.row[name] for name in timing.carried if name in self.row]] = True
        self.opens = np.where(self._carried, 1, self.closes)
        np.minimum.at(self.opens, self.rows, self.stage_of[self.columns])
        self.opens[self.objective] = self.closes[self.objective]  # Costs are paid as they arise.

    def _read_timing(self, places: Mapping[str, np.ndarray]) -> None:
        pattern = self.batch.pattern
        for (part, constraint, variable), stage in self.timing.known.items():
            row, column = self.row.get(constraint), self.column.get(variable)
            if row is not None:
                self.closes[row], at = max(self.closes[row], stage), np.array([row])
                if part == "matrix":
                    at = np.arange(*pattern.row_starts[row : row + 2])
                    at = at[pattern.columns[at] == column]
                self.known[places[part][at]] = stage
            elif column is not None and not constraint:
                self.known[places[part][column]] = stage
                own = self.height + column
                self.closes[own] = max(self.closes[own], stage)

    def stage_using(self, key: Key) -> int:
        """The stage whose problem holds this number, once it is known."""
        part, constraint, variable = key
        if part in SIDES:
            return int(self.closes[self.row[constraint]])
        column, known = self.column[variable], self.timing.known[key]
        if part in ("low", "high") and known > self.stage_of[column]:
            return int(self.closes[self.height + column])
        return max(int(self.stage_of[column]), known)

    def numbers(self, members: np.ndarray, places: np.ndarray, stage: float = np.inf) -> np.ndarray:
        """Members by places, as far as they are known in the stage."""
        block = np.tile(self._reference[places], (len(members), 1))
        own = (self._in_table[places] >= 0) & (self.known[places] <= stage)
        block[:, own] = self.batch.table[np.ix_(members, self._in_table[places[own]])]
        return block

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of these rows, and for each its row's position among them."""
        lengths = self._starts[rows + 1] - self._starts[rows]
        shifts = np.repeat(self._starts[rows] - np.cumsum(lengths) + lengths, lengths)
        return np.arange(lengths.sum()) + shifts, np.repeat(np.arange(len(rows)), lengths)

    def enforced(self, stage: int) -> np.ndarray:
        return np.flatnonzero(self._enforced & (self.closes == stage))

    def states_of(self, rows: np.ndarray) -> list[State]:
        variables, constraints = self.batch.names
        return [
            ("constraint", constraints[row])
            if row < self.height
            else ("variable", variables[row - self.height])
            for row in rows
        ]

    def rows_of(self, states: Sequence[State]) -> np.ndarray:
        """A sum that these members lack is 0, and has the row -1."""
        shifted = {
            name: self.height + self.column[name] for _, name in states if name in self.column
        }
        rows = [(self.row if kind == "constraint" else shifted).get(n, -1) for kind, n in states]
        return np.array(rows, dtype=np.int64)

    def side_changes(
        self, members: np.ndarray, rows: np.ndarray, stage: int, *, alone: bool = False
    ) -> np.ndarray:
        """Members by rows: how far carried sides have moved by the stage, or in it `alone`.

        If the timing is stepwise, the members must have the reference's values in other stages.
        """
        low, high = self._row_low[rows], self._row_high[rows]
        side, own = np.where(np.isfinite(self._reference[high]), high, low), self._carried[rows]
        if not self.timing.stepwise:
            own &= self.known[side] == stage if alone else self.known[side] <= stage
        changes = np.zeros((len(members), len(rows)))
        changes[:, own] = self.numbers(members, side[own]) - self._reference[side[own]]
        return changes

    def sums(
        self, members: np.ndarray, rows: np.ndarray, stage: int, values: np.ndarray
    ) -> np.ndarray:
        """Members by rows: what the variables of earlier stages add, at these `values`."""
        entries, row = self.entries(rows)
        past = self.stage_of[self.columns[entries]] < stage
        terms = self.numbers(members, self.places[entries[past]], stage)
        sums = np.zeros((len(rows), len(members)))
        np.add.at(sums, row[past], (terms * values[:, self.columns[entries[past]]]).T)
        return sums.T

    def problems(
        self,
        members: np.ndarray,
        stage: int,
        rows: np.ndarray,
        outgoing: int,
        constants: np.ndarray,
        incoming: np.ndarray | None = None,
    ) -> StageProblems:
        """The members' problems in one stage.

        Args:
            rows: Those to enforce, and then the `outgoing` ones whose sums are the state.
            constants: Members by rows: what is added to each sum.
            incoming: Members by rows by the incoming state: its coefficients, and in one more
                row its costs.
        """
        own, count = np.flatnonzero(self.stage_of == stage), len(members)
        incoming = np.zeros((count, len(rows) + 1, 0)) if incoming is None else incoming
        entries, row = self.entries(rows.clip(0))
        kept = (self.stage_of[self.columns[entries]] == stage) & (rows[row] >= 0)
        linked, state = np.nonzero(incoming[:, :-1].any(axis=0)), np.arange(outgoing)
        row = np.r_[row[kept], len(rows) - outgoing + state, linked[0]]
        column = np.searchsorted(own, self.columns[entries[kept]])
        column = np.r_[column, len(own) + state, len(own) + outgoing + linked[1]]
        coefficients = self.numbers(members, self.places[entries[kept]], stage)
        matrix = np.hstack(
            [coefficients, -np.ones((count, outgoing)), incoming[:, linked[0], linked[1]]]
        )
        sides = []
        for side in (self._row_low[rows], self._row_high[rows]):
            real = np.where(self._carried[rows], self._reference[side], self.numbers(members, side))
            real[:, len(rows) - outgoing :] = 0
            sides.append(real - constants)
        free = np.full((count, outgoing + incoming.shape[2]), np.inf)
        cost, low, high = (
            self.numbers(members, places[own], stage)
            for places in (self._cost, self._low, self._high)
        )
        order = np.lexsort((column, row))
        parts = [cost, np.zeros((count, outgoing)), incoming[:, -1], low, -free, high, free]
        vectors = np.hstack([*parts, *sides, matrix[:, order], np.zeros((count, 1))])
        integer = np.r_[self.batch.pattern.integer[own], np.zeros(free.shape[1], dtype=bool)]
        starts = np.searchsorted(row[order], np.arange(len(rows) + 1))
        pattern = Pattern(0, integer, starts, column[order])
        batch = batch_of(pattern, Names([], []), range(count), list(vectors))
        return StageProblems(batch, outgoing, incoming.shape[2])
