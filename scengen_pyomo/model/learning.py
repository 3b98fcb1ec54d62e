"""Learning: a few builds give the models of all rows, where the numbers are affine in the cells.

It is for a `build` that cannot be traced, as when a framework reads the cells' values. The user
vouches that all rows give one shape of model. We fit each number that varies, and check the fit on
real rows that cover each column's extremes, zeros and labels. No check can see a branch on values
that those rows lack, which is why learning is never the default.

Most numbers follow one cell or a few. Real columns move together, so a few made-up rows, whose
cells are drawn independently, tell which. Where that does not explain every number, the fit is in
all cells, on real rows that span the table.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.table import distinct_rows, plain_rows
from ..support.errors import ModelError, listing, option
from ..support.output import caught_warnings, muted
from ..support.tolerances import AFFINE_TOLERANCE
from . import affine
from .built_rows import BuiltRows
from .merging import in_one_pattern, shape_of, stacked
from .standard_form import NotLinear, ScenarioBatch

# Two columns of few values may agree in a made-up row by chance, so those take more rows.
_MADE_UP_ROWS, _MADE_UP_ROWS_FOR_FEW_VALUES, _FEW_VALUES = 3, 20, 100
_TYPICAL_ROWS = 8
_SHOWN_CELLS = 6
_FAR = 1_000  # Times a column's range.


@dataclass(frozen=True, eq=False)
class Encoding:
    """How rows become points: a number is itself, and each label gets an indicator.

    In a column of numbers, being missing is a label. One that lies far from 0, as timestamps do,
    is counted from its `origin`.
    """

    numbers: list[Hashable]
    origin: np.ndarray
    labels: dict[Hashable, list[Any]]

    @classmethod
    def of(cls, frame: pd.DataFrame, read: set[Hashable]) -> Encoding:
        columns = [name for name in frame.columns if name in read]
        numbers = [name for name in columns if frame[name].dtype.kind in "biuf"]
        labels = {name: [None] for name in numbers if frame[name].hasnans}
        for name in (name for name in columns if name not in numbers):
            labels[name] = list(dict.fromkeys(row[name] for row in plain_rows(frame[[name]])))
        values = frame[numbers].to_numpy(dtype=float, na_value=np.nan)
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        return cls(numbers, np.where(np.abs(least) > _FAR * (most - least), least, 0.0), labels)

    def points(self, frame: pd.DataFrame) -> np.ndarray:
        """Rows by variables. A row with a label or a gap that was never seen holds NaN."""
        points = [frame[self.numbers].to_numpy(dtype=float, na_value=np.nan) - self.origin]
        for name, labels in self.labels.items():
            codes = dict(zip(labels, range(len(labels)), strict=True))
            own = np.array([codes.get(row[name], -1) for row in plain_rows(frame[[name]])])
            points.append((own[:, None] == np.arange(len(labels))).astype(float))
            if name in self.numbers:
                points[0][own == 0, self.numbers.index(name)] = 0.0
            else:
                points[-1][own < 0] = np.nan
        return np.hstack(points)


@dataclass(frozen=True, eq=False)
class Learned:
    """The `formulas` of a model's varying entries. They are known where the `equations` hold.

    A variable whose bounds are NaN was used by too few rows to learn those.
    """

    encoding: Encoding
    model: ScenarioBatch
    formulas: sparse.csc_array
    equations: sparse.csc_array

    def batch(self, frame: pd.DataFrame) -> ScenarioBatch | None:
        """The models of those rows that are like the ones learned from. None if there are none."""
        points = self.encoding.points(frame)
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        rows = rows[affine.satisfy(points[rows], self.equations)]
        table = np.ascontiguousarray(affine.values_at(points[rows], self.formulas))
        batch = replace(
            self.model,
            rows=rows,
            table=table,
            base=np.nan_to_num(self.model.base, posinf=np.inf, neginf=-np.inf),
        )
        unknown = np.flatnonzero(np.isnan(self.model.base[batch.places.low]))
        batch = batch.members(~batch.uses(unknown).any(axis=1))
        return batch if len(batch.rows) else None


def learn(
    frame: pd.DataFrame, built: BuiltRows, read: set[Hashable], most_builds: float
) -> Learned | None:
    """None if it takes more than `most_builds`. `read` grows as `build` reads further columns."""
    frame = frame.iloc[distinct_rows(frame)[0]]
    known, encoding = len(read), Encoding.of(frame, read)
    frame = frame[np.isfinite(encoding.points(frame)).all(axis=1)]
    points = encoding.points(frame)
    if not len(frame):
        return None
    rows = covering_rows(points)
    made_up = _made_up_rows(frame, [*encoding.numbers, *encoding.labels])
    if len(rows) + len(made_up) > most_builds:
        return None
    _one_model(frame.iloc[rows], built)
    found = _sparse(encoding, frame.iloc[rows], made_up, built)
    if found is not None:
        # A formula of several cells has extremes of its own, where a cut-off would show.
        several = np.diff(found.formulas[1:].indptr) > 1
        more = covering_rows(affine.values_at(points, found.formulas[:, several]), rows)
        if len(more) > most_builds:
            return None
        if len(more) > len(rows):
            rows, found = more, _sparse(encoding, frame.iloc[more], made_up, built)
    if found is None:
        rows = np.union1d(rows, _spanning_twice(points))
        if len(rows) > most_builds:
            return None
        formulas = _dense(encoding, frame.iloc[rows], made_up, built).formulas
        rows = covering_rows(affine.values_at(points, formulas), rows)
        found = _dense(encoding, frame.iloc[rows], made_up, built)
    return found if len(read) == known else learn(frame, built, read, most_builds)


def would_be_exact(frame: pd.DataFrame, built: BuiltRows, read: set[Hashable]) -> bool:
    """Whether affine formulas give all these rows' numbers. The rows are built already."""
    points = Encoding.of(frame, read).points(frame)
    try:
        values = _one_model(frame, built).table
    except ModelError:
        return False
    if not np.isfinite(points).all():
        return False
    if np.isfinite(values).all() and len(points) >= points.shape[1] + _TYPICAL_ROWS:
        return bool((affine.misfits(points, values, affine.dense_fit(points, values)) <= 1).all())
    return affine.sparse_fit(points, values) is not None


def covering_rows(points: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
    """Few rows that, with those `given`, hold each variable's extremes and its zero, if any."""
    ends = (points == points.min(axis=0), points == points.max(axis=0), points == 0)
    holds, rows = np.hstack(ends), [0] if given is None else given.tolist()
    holds = holds[:, holds.any(axis=0) & ~holds[rows].any(axis=0)]
    while holds.shape[1]:  # Greedy set covering, in which what few rows hold counts for more.
        rows.append(int(np.argmax(holds @ (1 / holds.sum(axis=0)))))
        holds = holds[:, ~holds[rows[-1]]]
    return np.array(rows)


def _sparse(
    encoding: Encoding, real: pd.DataFrame, made_up: pd.DataFrame, built: BuiltRows
) -> Learned | None:
    """Formulas of a few cells each. They are known for any values of the cells that varied."""
    _one_model(real, built)
    frame = pd.concat([real, made_up])
    if (model := _if_it_builds(frame, built, len(made_up))) is None:
        return None
    points = encoding.points(frame)
    if (formulas := affine.sparse_fit(points, model.table)) is None:
        return None
    steady = np.flatnonzero(np.ptp(points, axis=0) == 0)
    picked = sparse.eye_array(points.shape[1], format="csc")[:, steady]
    equations = sparse.vstack([sparse.csc_array(-points[:1, steady]), picked], format="csc")
    return Learned(encoding, model, formulas, equations)


def _dense(
    encoding: Encoding, real: pd.DataFrame, made_up: pd.DataFrame, built: BuiltRows
) -> Learned:
    """Formulas of all cells, or a refusal. They are known in the rows' affine hull."""
    equations = affine.equations_of(encoding.points(real))
    found = _checked_fit(encoding, real, _one_model(real, built), equations, len(real))
    both = pd.concat([real, made_up[affine.satisfy(encoding.points(made_up), equations)]])
    if (model := _if_it_builds(both, built)) is not None:
        _checked_fit(encoding, both, model, equations, len(real))
    return found


def _checked_fit(
    encoding: Encoding,
    frame: pd.DataFrame,
    model: ScenarioBatch,
    equations: sparse.csc_array,
    real: int,
) -> Learned:
    """The rows after the first `real` are made up."""
    points, values = encoding.points(frame), model.table
    errors = np.where(np.isfinite(values), 0.0, np.inf)
    if not errors.any():
        formulas = affine.dense_fit(points, values)
        errors = affine.misfits(points, values, formulas)
        if (errors <= 1).all():
            return Learned(encoding, model, formulas, equations)
        # The row at fault may pull the fit towards itself, so the residuals are studentised.
        errors /= np.sqrt(np.maximum(1 - affine.leverages(points), AFFINE_TOLERANCE))[:, None]
    entry = int(np.argmax(errors.max(axis=0)))
    row = int(np.argmax(errors[:, entry]))
    raise _refusal(
        f"{model.describe(int(model.varying[entry]))} is not affine in the cells, as "
        f"{_worded(frame, row, made_up=row >= real)} shows"
    )


def _one_model(frame: pd.DataFrame, built: BuiltRows, made_up: int = 0) -> ScenarioBatch:
    """The rows as one batch, or a refusal. The last few may be `made_up`.

    A variable's bounds are NaN in a row that does not use it. They can be learned from the other
    rows only if those include all the made-up ones, and otherwise they are NaN throughout.
    """
    alike: dict[Hashable, list[ScenarioBatch]] = {}
    for batch in built.batches(frame):
        alike.setdefault(shape_of(batch), []).append(batch)
    batches = sorted(map(stacked, alike.values()), key=lambda b: (-len(b.rows), b.rows[0]))
    if (common := in_one_pattern(batches, unused_bound=np.nan)) is None:
        usual = batches[0]
        odd = next((b for b in batches if not in_one_pattern([usual, b])), batches[-1])
        raise _refusal(
            f"the models of {_worded(frame, odd.rows[0])} and of {_worded(frame, usual.rows[0])} "
            f"differ in {_difference(usual, odd)}"
        )
    model = stacked(common)
    lowest, highest = np.fmin.reduce(model.table), np.fmax.reduce(model.table)
    base, varies = model.base.copy(), lowest != highest
    base[model.varying] = lowest
    unknown = np.isnan(model.table[-made_up:]).any(axis=0)
    base[model.varying[unknown]], varies[unknown] = np.nan, False
    return replace(model, base=base, varying=model.varying[varies], table=model.table[:, varies])


def _if_it_builds(frame: pd.DataFrame, built: BuiltRows, made_up: int = 0) -> ScenarioBatch | None:
    """`_one_model` with made-up rows, which the model has every right to refuse or to warn of."""
    try:
        with muted(), caught_warnings(action="ignore"):
            return _one_model(frame, built, made_up)
    except (ModelError, NotLinear):
        return None


def _made_up_rows(frame: pd.DataFrame, columns: list[Hashable]) -> pd.DataFrame:
    """A fraction is drawn within its column's range, and any other cell from its values."""
    rng, values = np.random.default_rng(0), {}
    for name in columns:
        cells = frame[name]
        fractions = cells.dtype.kind == "f" and not cells.hasnans and (cells % 1).any()
        values[name] = None if fractions else cells.drop_duplicates().array
    few = any(own is not None and 1 < len(own) <= _FEW_VALUES for own in values.values())
    count = _MADE_UP_ROWS_FOR_FEW_VALUES if few else _MADE_UP_ROWS
    drawn = {name: frame[name].array[[0] * count] for name in frame.columns}
    for name, own in values.items():
        if own is None:
            drawn[name] = rng.uniform(frame[name].min(), frame[name].max(), count)
        else:
            drawn[name] = own[rng.integers(len(own), size=count)]
    return pd.DataFrame(drawn)


def _spanning_twice(points: np.ndarray) -> np.ndarray:
    """Rows that span the table, others that check each direction again, and typical ones."""
    rows = affine.spanning_rows(points)
    others = np.setdiff1d(np.arange(len(points)), rows)
    again = others[affine.spanning_rows(points[others])] if len(others) else others
    return np.concatenate([rows, again, np.linspace(0, len(points) - 1, _TYPICAL_ROWS, dtype=int)])


def _difference(one: ScenarioBatch, other: ScenarioBatch) -> str:
    if names := set(one.names.constraints) ^ set(other.names.constraints):
        return f"the constraints {listing(sorted(names), 3)}"
    integers = [set(np.array(b.names.variables)[b.pattern.integer].tolist()) for b in (one, other)]
    if names := integers[0] ^ integers[1]:
        return f"the integer variables {listing(sorted(names), 3)}"
    return "the names of their parts"


def _worded(frame: pd.DataFrame, position: int, *, made_up: bool = False) -> str:
    cells = list(plain_rows(frame.iloc[[position]])[0].items())
    shown = ", ".join(f"{name}={value!r}" for name, value in cells[:_SHOWN_CELLS])
    shown += ", ..." if len(cells) > _SHOWN_CELLS else ""
    label = frame.index[position]
    if made_up:
        return f"a made-up row within the columns' ranges ({shown})"
    return f"row {label + 1 if isinstance(label, int | np.integer) else label} ({shown})"


def _refusal(reason: str) -> ModelError:
    return ModelError(
        f"The model cannot be learned: {reason}. Use {option('compilation', 'auto')}, which builds "
        "every row, or work that number out in the table, as a column of its own."
    )
