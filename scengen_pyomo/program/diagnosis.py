"""Why a solve gave no decision: an irreducible infeasible subsystem, or an unbounded ray."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..lp.batches import NO_DECISION, solve_batches
from ..lp.big_m import optimise
from ..lp.highs import PRIMAL_SIMPLEX, LinearProgram, integer_bounds, load, open_highs, run
from ..lp.result import Status
from ..lp.scaling import Scaling
from ..model.first_stage import RISK_PREFIX
from ..support.clock import Clock
from ..support.display import number
from ..support.errors import ScengenError, SolveError, listing
from ..support.tolerances import ROUNDING_TOLERANCE, SOLVER_FEASIBILITY, STRICT_FEASIBILITY
from .extensive_form import SHARED, ExtensiveForm, extensive_form
from .stochastic_program import StochasticProgram

# The search for a cause gets what is left of the user's time limit, within these seconds.
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 20.0
_SHARE_FOR_SINGLE_SCENARIOS, _SHARE_FOR_WORDING = 0.3, 0.2
_SHARE_FOR_LEVELS = 0.7
_MOST_NAMED = 6
_SCENARIOS_AT_A_TIME = 50


def no_solution(
    status: Status, program: StochasticProgram | None = None, clock: Clock | None = None
) -> SolveError:
    """The error for a solve that ended with `status`. With its program, the cause is named."""
    if not status.has_no_optimum:
        cure = (
            "Raise the limit, or use fewer scenarios." if status.is_limit else "Check its options."
        )
        return SolveError(
            f"The solver stopped ({status}) before it found a feasible decision. {cure}"
        )
    cause, left = "", _MOST_SECONDS if clock is None else clock.left
    with suppress(ScengenError):  # Without the memory for it, the cause goes unnamed.
        if program is not None and (form := extensive_form(program)):
            own = Clock(float(np.clip(left, _LEAST_SECONDS, _MOST_SECONDS)))
            if status == Status.INFEASIBLE and (levels := _out_of_reach(program, form, own)):
                return SolveError(f"The model is infeasible: {levels}")
            cause = _conflict(form, own) if status == Status.INFEASIBLE else _ray(form, own)
    if status == Status.INFEASIBLE:
        return SolveError(
            f"The model is infeasible: no first-stage decision satisfies every scenario. {cause}"
            "Check the constraints, or let a penalised slack variable absorb extreme rows."
        )
    return SolveError(
        f"The model is unbounded. {cause}Check the objective's sense and the variables' bounds."
    )


@contextmanager
def naming_causes(program: Callable[[], StochasticProgram], clock: Clock) -> Iterator[None]:
    """Add the cause to a `no_solution` that was raised where the whole program was not at hand."""
    try:
        yield
    except SolveError as error:
        for status in (Status.INFEASIBLE, Status.UNBOUNDED):
            if error.args == no_solution(status).args:
                error.args = no_solution(status, program(), clock).args
        raise


def _out_of_reach(program: StochasticProgram, form: ExtensiveForm, clock: Clock) -> str:
    """Sentences on the levels that no decision meets. Empty if they are not the cause."""
    if not (count := len(form.averages)):
        return ""
    found = optimise(form.program.least_excess(count), {}, clock.share(_SHARE_FOR_LEVELS))
    if found.point is None:
        return ""
    excesses = found.point[-count:]
    units = form.scaling.variable_units([average.excess for average in program.averages])
    missed = [
        f"{name!r} by {number(excess * unit / len(program))}"
        for name, excess, unit in zip(form.averages, excesses, units, strict=True)
        if excess > SOLVER_FEASIBILITY
    ]
    if not missed:
        return ""
    more = f" and {len(missed) - _MOST_NAMED:,} more" if len(missed) > _MOST_NAMED else ""
    nearest = "nearest" if found.status == Status.OPTIMAL else "nearest that was found"
    return (
        f"no decision meets the constraints that hold on average. The {nearest} misses "
        f"{', '.join(missed[:_MOST_NAMED])}{more}. Ask for a looser level, or allow more capacity."
    )


def _conflict(form: ExtensiveForm, clock: Clock) -> str:
    """A sentence on the fewest constraints and bounds that cannot hold together."""
    program = form.program
    low, _ = integer_bounds(program.low, program.high, program.integer)
    if len(crossed := np.flatnonzero(low > program.high)):
        bounds = (_bound(form, j, side) for j in crossed.tolist() for side in (0, 1))
        return f"No value lies within the bounds of {_named(bounds)}. "
    if len(crossed := np.flatnonzero(program.row_low > program.row_high)):
        names = _named(map(form.constraint, crossed.tolist()))
        return f"The lower side is above the upper side in {names}. "
    hopeless = _infeasible_alone(form, clock.share(_SHARE_FOR_SINGLE_SCENARIOS))
    owners = form.constraints[:, 1]
    # The smaller the part that cannot hold, the quicker and the clearer its proof.
    for part in (
        owners == SHARED,
        np.isin(owners, [SHARED, *hopeless[:1]]),
        np.ones(len(owners), bool),
    ):
        if clock.left and len(rows := _irreducible(program.relaxed(), np.flatnonzero(part), clock)):
            return _worded(form, rows, hopeless, clock)
    if not clock.left:
        return ""
    solver = open_highs({})
    load(solver, program.elastic())
    point = run(solver, bool(program.integer.any()), clock).point
    slacks = np.zeros(2) if point is None else point[len(low) :]
    if not len(rows := np.flatnonzero(slacks.reshape(2, -1).sum(axis=0) > ROUNDING_TOLERANCE)):
        return ""
    nearest = "nearest integer solution" if program.integer.any() else "nearest solution"
    return f"The {nearest} breaks {_named(map(form.constraint, rows.tolist()))}. "


def _worded(form: ExtensiveForm, rows: np.ndarray, hopeless: list[int], clock: Clock) -> str:
    program, parts = form.program, [form.constraint(row) for row in rows.tolist()]
    # Under Farkas's weights each variable cancels, or else one of its bounds is needed.
    left = _farkas(program.relaxed(), rows, clock) @ program.matrix[rows]
    leaning = np.flatnonzero(
        np.abs(left) > STRICT_FEASIBILITY * np.abs(program.matrix[rows].data).max(initial=0)
    )
    sides = [(j, int(left[j] > 0)) for j in leaning.tolist()]
    bounds = [_bound(form, j, side) for j, side in sides if side or program.low[j]]
    shared = all(row == SHARED for _, row in parts + bounds)
    text = "Whatever the scenario, " if shared else ""
    text += f"{_named(parts)} cannot hold{' together' if len(parts) > 1 else ''}"
    text += f" within the bounds of {_named(bounds)}. " if bounds else ". "
    if hopeless and not shared:
        numbers = listing([row + 1 for row in hopeless], 5)
        many = len(hopeless) > 1
        text += f"Scenario{'s' * many} {numbers} {'are' if many else 'is'} infeasible even alone. "
    return text


def _infeasible_alone(form: ExtensiveForm, clock: Clock) -> list[int]:
    """The scenarios that no decision suits, even with fractions. As many as time allows."""
    found = []
    for batch in form.batches:
        free = batch.relaxed().without_stages()
        for start in range(0, len(free.rows), _SCENARIOS_AT_A_TIME):
            if clock.left:
                some = free.members(slice(start, start + _SCENARIOS_AT_A_TIME))
                (optima,) = solve_batches([some], Scaling(), NO_DECISION)
                found += some.rows[optima.costs[:, 0] == np.inf].tolist()
    return sorted(found)


def _part(program: LinearProgram, rows: np.ndarray) -> LinearProgram:
    """These rows and their variables, with nothing to optimise."""
    used = np.unique(np.append(program.matrix[rows].indices, 0))
    bounds = program.low[used], program.high[used], program.row_low[rows], program.row_high[rows]
    return LinearProgram(np.zeros(len(used)), *bounds, program.matrix[rows][:, used], 0, used < 0)


def _farkas(program: LinearProgram, rows: np.ndarray, clock: Clock) -> np.ndarray:
    """Farkas's weights on the rows, positive on a lower side. All zero if none are found."""
    part, solver = _part(program, rows), open_highs({"presolve": "off"})
    empty = abs(part.matrix).sum(axis=1) == 0  # HiGHS gives no ray for these.
    if (
        weights := empty
        * ((part.row_low > SOLVER_FEASIBILITY) * 1.0 - (part.row_high < -SOLVER_FEASIBILITY))
    ).any():
        return weights
    load(solver, part)
    if len(rows) and run(solver, False, clock).status == Status.INFEASIBLE:
        _, exists, ray = solver.getDualRay()
        weights = ray / np.abs(ray).max() if exists and np.any(ray) else weights
    return weights


def _irreducible(program: LinearProgram, rows: np.ndarray, clock: Clock) -> np.ndarray:
    """Some of the rows that cannot all hold, of which none can be spared if time allows."""
    rows = rows[np.abs(_farkas(program, rows, clock)) > STRICT_FEASIBILITY]
    part, solver, needed = _part(program, rows), open_highs({}), np.ones(len(rows), dtype=bool)
    load(solver, part)
    for i in range(len(rows)) if len(rows) > 1 else ():
        if clock.left < _SHARE_FOR_WORDING * clock.limit:
            break
        solver.changeRowBounds(i, -np.inf, np.inf)
        needed[i] = run(solver, False, point=False).status != Status.INFEASIBLE
        if needed[i]:
            solver.changeRowBounds(i, part.row_low[i], part.row_high[i])
    return rows[needed]


def _bound(form: ExtensiveForm, column: int, side: int) -> tuple[str, int]:
    """A variable, and the scenario that sets its lower (0) or upper (1) bound if just one does."""
    name, row = form.variable(column)
    if row != SHARED:
        return name, row
    rows = np.concatenate([batch.rows for batch in form.batches])
    places = [np.array([(1 + side) * len(f.pattern.integer) + column]) for f in form.batches]
    ends = np.vstack([f.entries(at) for f, at in zip(form.batches, places, strict=True)])[:, 0]
    tightest = rows[np.argmin(ends) if side else np.argmax(ends)]
    return name, SHARED if (ends == ends[0]).all() else int(tightest)


def _ray(form: ExtensiveForm, clock: Clock) -> str:
    """A sentence on the variables along which the objective improves without end."""
    program, solver = (
        form.program,
        open_highs({"presolve": "off", **PRIMAL_SIMPLEX}),
    )
    # HiGHS gives no ray for a variable that is in no constraint.
    alone = abs(program.matrix).sum(axis=0) == 0
    endless = np.isinf(np.where(program.cost < 0, program.high, program.low))
    ray = -program.cost * (alone & endless)
    if not ray.any():
        load(solver, program.relaxed())
        if run(solver, False, clock).status != Status.UNBOUNDED:
            return ""
        ray = np.array(solver.getPrimalRay()[2])
    for j in np.flatnonzero(ray).tolist():  # A risk measure's variables are not the user's.
        ray[j] *= not form.variable(j)[0].startswith(RISK_PREFIX)
    moves = [
        f"{verb} {_named(map(form.variable, moving.tolist()))}"
        for verb, way in (("raising", 1), ("lowering", -1))
        if len(moving := np.flatnonzero(way * ray > STRICT_FEASIBILITY * np.abs(ray).max()))
    ]
    return f"The objective improves without end by {', and '.join(moves)}. " if moves else ""


def _named(parts: Iterable[tuple[str, int]]) -> str:
    rows: dict[str, set[int]] = {}
    for name, row in parts:
        rows.setdefault(name, set()).update([row + 1] * (row != SHARED))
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
