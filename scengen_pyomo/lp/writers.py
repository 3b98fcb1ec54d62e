"""A program as LP or free MPS text, in the part of each format that all solvers read alike.

HiGHS's own LP files will not do: CBC reads their integers as continuous, and GLPK refuses some.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .highs import LinearProgram, integer_bounds

_OBJECTIVE = "objective"
_LONGEST_NAME = 90  # CBC takes 100 characters.
_TERMS_A_LINE = 4
# What a reader would take for a keyword, or for the start of a number.
_MISREAD = re.compile(
    r"[\d.,()]|e[\de]|inf|nan|(e|free|s\.?t\.?|subject|such|end|bounds?|(min|max)(imi[sz]e|imum)?|"
    r"bin(ary|aries)?|gen(erals?)?|int(egers?)?|semis?|sos[12]?|name|objsense|rows|columns|rhs|"
    r"ranges|endata)$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class WritableProgram:
    """A program with one side to each row, no constant, and names that are safe to write."""

    maximise: bool
    columns: list[str]
    cost: list[float]
    low: list[float]
    high: list[float]
    integer: list[bool]
    rows: list[str]
    kinds: list[str]
    sides: list[float]
    matrix: sparse.csr_array


def listed(
    program: LinearProgram, factor: float, columns: Sequence[str], rows: Sequence[str]
) -> WritableProgram:
    """Prepare a program for writing. The objective is `factor` times its cost."""
    is_integer = program.integer
    low, high = (side.tolist() for side in integer_bounds(program.low, program.high, is_integer))
    cost, integer = (factor * program.cost).tolist(), is_integer.tolist()
    if program.offset:  # Readers disagree on a constant's sign, so a fixed variable carries it.
        columns, cost = [*columns, "constant"], [*cost, factor * program.offset]
        low, high, integer = [*low, 1.0], [*high, 1.0], [*integer, False]
    kept = []
    for i, (least, most) in enumerate(zip(program.row_low, program.row_high, strict=True)):
        ends = [("E", least, "")] if least == most else [("G", least, "_low"), ("L", most, "_high")]
        ends = [end for end in ends if np.isfinite(end[1])]
        kept += [(i, rows[i] + end * (len(ends) > 1), kind, side) for kind, side, end in ends]
    matrix = program.matrix[np.array([row[0] for row in kept], dtype=np.int64)]
    if not kept:  # GLPK wants a constraint.
        kept, matrix = [(0, "always", "G", 0.0)], sparse.csr_array((1, len(cost)))
    matrix.resize((len(kept), len(cost)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _, names, kinds, sides = map(list, zip(*kept, strict=True))
    cost = [float(f"{value:.15g}") for value in cost]  # Probabilities spoil the last digit.
    names = _safe([_OBJECTIVE, *names])[1:]
    return WritableProgram(
        factor < 0, _safe(columns), cost, low, high, integer, names, kinds, sides, matrix
    )


def _safe(names: Iterable[str]) -> list[str]:
    """Distinct ASCII names that no reader mistakes for anything else."""
    taken: dict[str, int] = {}
    for name in names:
        plain = re.sub("['\"\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
        plain = re.sub(r"[^A-Za-z0-9_.,()]", "_", plain.replace("[", "(").replace("]", ")"))
        chosen = plain = ("_" * bool(not plain or _MISREAD.match(plain)) + plain)[:_LONGEST_NAME]
        while chosen in taken:
            taken[plain] += 1
            chosen = f"{plain}_{taken[plain]}"
        taken[chosen] = 1
    return list(taken)


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def lp_lines(model: WritableProgram) -> Iterator[str]:
    def total(name: str, columns: Sequence[int], values: Sequence[float]) -> str:
        terms = [
            f"{'-' if value < 0 else '+'} {_number(abs(value))} {model.columns[j]}"
            for j, value in zip(columns or [0], values or [0], strict=True)
        ]
        starts = range(0, len(terms), _TERMS_A_LINE)
        return f" {name}: " + "\n   ".join(" ".join(terms[i : i + _TERMS_A_LINE]) for i in starts)

    matrix, signs = model.matrix, {"E": "=", "G": ">=", "L": "<="}
    unused = np.bincount(matrix.indices, minlength=len(model.cost)) == 0
    priced = np.flatnonzero((np.array(model.cost) != 0) | unused).tolist()
    yield "Maximize" if model.maximise else "Minimize"
    yield total(_OBJECTIVE, priced, [model.cost[j] for j in priced])
    yield "Subject To"
    for i, name in enumerate(model.rows):
        own = slice(matrix.indptr[i], matrix.indptr[i + 1])
        body = total(name, matrix.indices[own].tolist(), matrix.data[own].tolist())
        yield f"{body} {signs[model.kinds[i]]} {_number(model.sides[i])}"
    yield "Bounds"
    for name, low, high in zip(model.columns, model.low, model.high, strict=True):
        if high < np.inf:
            yield f" {_number(low)} <= {name} <= {_number(high)}"
        elif low:
            yield f" {name} free" if low == -np.inf else f" {name} >= {_number(low)}"
    if any(model.integer):
        yield "Generals"
        yield from (f" {model.columns[j]}" for j in np.flatnonzero(model.integer))
    yield "End"


def mps_lines(model: WritableProgram) -> Iterator[str]:
    yield "NAME extensive_form FREE"  # The last word keeps CBC from counting columns.
    if model.maximise:
        yield "OBJSENSE\n    MAX"
    yield f"ROWS\n N {_OBJECTIVE}"
    yield from (f" {kind} {name}" for kind, name in zip(model.kinds, model.rows, strict=True))
    yield "COLUMNS"
    matrix, inside = model.matrix.tocsc(), False
    for j, name in enumerate(model.columns):
        if model.integer[j] != inside:
            inside = not inside
            yield f" marker{j} 'MARKER' '{'INTORG' if inside else 'INTEND'}'"
        own = slice(matrix.indptr[j], matrix.indptr[j + 1])
        if model.cost[j] or own.start == own.stop:
            yield f" {name} {_OBJECTIVE} {_number(model.cost[j])}"
        for i, value in zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True):
            yield f" {name} {model.rows[i]} {_number(value)}"
    if inside:
        yield " marker 'MARKER' 'INTEND'"
    yield "RHS"
    sides = zip(model.rows, model.sides, strict=True)
    yield from (f" RHS {name} {_number(side)}" for name, side in sides if side)
    yield "BOUNDS"
    for name, low, high, is_integer in zip(
        model.columns, model.low, model.high, model.integer, strict=True
    ):
        if (low, high) == (-np.inf, np.inf):
            yield f" FR BOUNDS {name}"
            continue
        if low or high < 0:
            yield f" MI BOUNDS {name}" if low == -np.inf else f" LO BOUNDS {name} {_number(low)}"
        if high < np.inf:
            yield f" UP BOUNDS {name} {_number(high)}"
        elif is_integer:  # Or some readers take it for a binary.
            yield f" PL BOUNDS {name}"
    yield "ENDATA"
