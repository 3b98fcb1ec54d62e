"""Why a solve gave no decision."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..lp.highs import LinearProgram, load, open_highs, run
from ..support.clock import Clock
from ..support.errors import ScengenError, SolveError, listing
from .array_form import ArrayForm
from .optima import solve_members

_SECONDS = 20.0  # The search for a cause must not outlast the user's patience.
_MOST_NAMED = 6
_SCENARIOS_AT_A_TIME = 50


def no_solution(status: str, form: ArrayForm | None = None) -> SolveError:
    """The error for a solve that ended with `status`. With its arrays, the cause is named."""
    if status == "infeasible":
        return SolveError(
            "The model is infeasible: no first-stage decision satisfies every scenario. "
            + (_conflict(form, Clock(_SECONDS)) if form else "")
            + "Check the constraints, or let a penalised slack variable absorb extreme rows."
        )
    if status == "unbounded":
        return SolveError(
            "The model is unbounded. "
            + (_ray(form) if form else "")
            + "Check the objective's sense and the variables' bounds."
        )
    cure = "Raise the limit, or use fewer scenarios." if "limit" in status else "Check its options."
    return SolveError(f"The solver stopped ({status}) before it found a feasible decision. {cure}")


@contextmanager
def naming_causes(form: Callable[[], ArrayForm | None]) -> Iterator[None]:
    """Add the cause to a `no_solution` that was raised where the whole form was not at hand."""
    try:
        yield
    except SolveError as error:
        for status in ("infeasible", "unbounded"):
            if str(error) == str(no_solution(status)):
                with suppress(ScengenError):  # Without the memory for it, the cause goes unnamed.
                    error.args = no_solution(status, form()).args
        raise


def _conflict(form: ArrayForm, clock: Clock) -> str:
    program = form.program
    low = np.where(program.integer, np.ceil(program.low - 1e-9), program.low)
    if len(crossed := np.flatnonzero(low > program.high)):
        bounds = (_bound(form, j, side) for j in crossed.tolist() for side in (0, 1))
        return f"No value lies within the bounds of {_named(bounds)}. "
    if len(crossed := np.flatnonzero(program.row_low > program.row_high)):
        names = _named(map(form.constraint, crossed.tolist()))
        return f"The lower side is above the upper side in {names}. "
    hopeless = _infeasible_alone(form, clock.share(0.3))
    owners = form.constraints[:, 1]
    # The smaller the part that cannot hold, the quicker and the clearer its proof.
    for part in (owners < 0, np.isin(owners, [-1, *hopeless[:1]]), np.ones(len(owners), bool)):
        if len(rows := _irreducible(program.relaxed(), np.flatnonzero(part), clock)):
            return _worded(form, rows, hopeless, clock)
    solver = open_highs({})
    load(solver, program.elastic())
    point = run(solver, bool(program.integer.any()), clock).point
    slacks = np.zeros(2) if point is None else point[len(low) :]
    if not len(rows := np.flatnonzero(slacks.reshape(2, -1).sum(axis=0) > 1e-6)):
        return ""
    whole = " in whole numbers" * bool(program.integer.any())
    return f"The nearest solution{whole} breaks {_named(map(form.constraint, rows.tolist()))}. "


def _worded(form: ArrayForm, rows: np.ndarray, hopeless: list[int], clock: Clock) -> str:
    program, parts = form.program, [form.constraint(row) for row in rows.tolist()]
    # A proof weighs the rows so that every variable cancels, or else leans on one of its bounds.
    left = _proof(program.relaxed(), rows, clock) @ program.matrix[rows]
    leaning = np.flatnonzero(np.abs(left) > 1e-9 * np.abs(program.matrix[rows].data).max(initial=0))
    sides = [(j, int(left[j] > 0)) for j in leaning.tolist()]
    bounds = [_bound(form, j, side) for j, side in sides if side or program.low[j]]
    shared = all(row < 0 for _, row in parts + bounds)
    text = "Whatever the scenario, " * shared + (
        f"{_named(parts)} cannot hold" + " together" * (len(parts) > 1)
    )
    text += f" within the bounds of {_named(bounds)}. " if bounds else ". "
    if hopeless and not shared:
        numbers = listing([row + 1 for row in hopeless], 5)
        many = len(hopeless) > 1
        text += f"Scenario{'s' * many} {numbers} {'are' if many else 'is'} infeasible even alone. "
    return text


def _infeasible_alone(form: ArrayForm, clock: Clock) -> list[int]:
    """The scenarios that no decision suits, even with fractions. As many as time allows."""
    found = []
    for batch in form.batches:
        free = replace(batch, pattern=batch.relaxed().pattern._replace(first=0))
        for start in range(0, len(free.rows), _SCENARIOS_AT_A_TIME):
            if clock.left:
                some = free.members(slice(start, start + _SCENARIOS_AT_A_TIME))
                costs = solve_members(some, np.empty((len(some.rows), 0))).costs
                found += some.rows[costs == np.inf].tolist()
    return sorted(found)


def _part(program: LinearProgram, rows: np.ndarray) -> LinearProgram:
    """These rows and their variables, with nothing to optimise."""
    used = np.unique(np.append(program.matrix[rows].indices, 0))
    bounds = program.low[used], program.high[used], program.row_low[rows], program.row_high[rows]
    return LinearProgram(np.zeros(len(used)), *bounds, program.matrix[rows][:, used], 0, used < 0)


def _proof(program: LinearProgram, rows: np.ndarray, clock: Clock) -> np.ndarray:
    """Farkas's weights on the rows, positive on a lower side. All zero if none are found."""
    part, solver = _part(program, rows), open_highs({"presolve": "off"})
    empty = abs(part.matrix).sum(axis=1) == 0  # HiGHS gives no ray for these.
    if (weights := empty * ((part.row_low > 1e-7) * 1.0 - (part.row_high < -1e-7))).any():
        return weights
    load(solver, part)
    if len(rows) and run(solver, False, clock).status == "infeasible":
        _, exists, ray = solver.getDualRay()
        weights = ray / np.abs(ray).max() if exists and np.any(ray) else weights
    return weights


def _irreducible(program: LinearProgram, rows: np.ndarray, clock: Clock) -> np.ndarray:
    """Some of the rows that cannot all hold, of which none can be spared if time allows."""
    rows = rows[np.abs(_proof(program, rows, clock)) > 1e-9]
    part, solver, needed = _part(program, rows), open_highs({}), np.ones(len(rows), dtype=bool)
    load(solver, part)
    for i in range(len(rows)) if len(rows) > 1 else ():
        if clock.left < 0.2 * _SECONDS:
            break
        solver.changeRowBounds(i, -np.inf, np.inf)
        needed[i] = run(solver, False, point=False).status != "infeasible"
        if needed[i]:
            solver.changeRowBounds(i, part.row_low[i], part.row_high[i])
    return rows[needed]


def _bound(form: ArrayForm, column: int, side: int) -> tuple[str, int]:
    """A variable, and the scenario that sets its lower (0) or upper (1) bound if just one does."""
    name, row = form.variable(column)
    if row >= 0:
        return name, row
    rows = np.concatenate([batch.rows for batch in form.batches])
    places = [np.array([(1 + side) * len(f.pattern.integer) + column]) for f in form.batches]
    ends = np.vstack([f.entries(at) for f, at in zip(form.batches, places, strict=True)])[:, 0]
    tightest = rows[np.argmin(ends) if side else np.argmax(ends)]
    return name, -1 if (ends == ends[0]).all() else int(tightest)


def _ray(form: ArrayForm) -> str:
    program, solver = form.program, open_highs({"presolve": "off", "simplex_strategy": 4})
    # HiGHS gives no ray for a variable that is in no constraint.
    alone = abs(program.matrix).sum(axis=0) == 0
    endless = np.isinf(np.where(program.cost < 0, program.high, program.low))
    ray = -program.cost * (alone & endless)
    if not ray.any():
        load(solver, program.relaxed())
        if run(solver, False, Clock(_SECONDS)).status != "unbounded":
            return ""
        ray = np.array(solver.getPrimalRay()[2])
    for j in np.flatnonzero(ray).tolist():  # CVaR's variables are not the user's.
        ray[j] *= not form.variable(j)[0].startswith("_mpisppy")
    moves = [
        f"{verb} {_named(map(form.variable, moving.tolist()))}"
        for verb, way in (("raising", 1), ("lowering", -1))
        if len(moving := np.flatnonzero(way * ray > 1e-9 * np.abs(ray).max()))
    ]
    return f"The objective improves without end by {', and '.join(moves)}. " if moves else ""


def _named(parts: Iterable[tuple[str, int]]) -> str:
    rows: dict[str, set[int]] = {}
    for name, row in parts:
        rows.setdefault(name, set()).update([row + 1] * (row >= 0))
    alike: dict[tuple[int, ...], list[str]] = {}
    for name, own in rows.items():
        alike.setdefault(tuple(sorted(own)), []).append(name)
    shown = [
        listing(names, _MOST_NAMED)
        + (f" in scenario{'s' * (len(own) > 1)} {listing(own, 5)}" if own else "")
        for own, names in alike.items()
    ]
    rest = sum(map(len, list(alike.values())[_MOST_NAMED:]))
    return " and ".join(shown[:_MOST_NAMED] + [f"{rest:,} more"] * (rest > 0))
