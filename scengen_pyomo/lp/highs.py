"""A program as arrays, handed straight to HiGHS."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ..support.clock import Clock
from ..support.errors import SolveError, notice
from ..support.tolerances import OBJECTIVE_TOLERANCE, STRICT_FEASIBILITY, VALUE_PRECISION
from .result import INFEASIBLE, UNBOUNDED, Result, Status

SHOW_LOG = "tee"  # Among a solver's options, as Pyomo's own `solve` spells it.

_Ending = highspy.HighsModelStatus
# These heuristics take longer than the whole search on small models.
SMALL_MIP_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
_LIMITS = {
    _Ending.kOptimal: Status.OPTIMAL,
    _Ending.kTimeLimit: Status.TIME_LIMIT,
    _Ending.kInterrupt: Status.TIME_LIMIT,
    _Ending.kSolutionLimit: Status.ITERATION_LIMIT,
    _Ending.kIterationLimit: Status.ITERATION_LIMIT,
    _Ending.kObjectiveBound: Status.OBJECTIVE_LIMIT,
    _Ending.kObjectiveTarget: Status.OBJECTIVE_LIMIT,
}
LARGEST_COEFFICIENT = 1e15
_FEASIBLE_POINT = 2  # HiGHS's code for the state of a solution.
_UNSURE = (_Ending.kUnknown, _Ending.kSolveError, _Ending.kNotset)
PRIMAL_SIMPLEX = {"simplex_strategy": 4}
# Where HiGHS ends unsure, its warm start may have been bad, or its method may not suit the numbers.
_SECOND_TRIES: list[dict[str, Any]] = [
    {},
    {"presolve": "on", **PRIMAL_SIMPLEX},
    {"presolve": "off", "solver": "ipm"},
]


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """minimise cost . z + offset, with row_low <= matrix z <= row_high and low <= z <= high."""

    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    row_low: np.ndarray
    row_high: np.ndarray
    matrix: sparse.csr_array
    offset: float
    integer: np.ndarray
    row_name: Callable[[int], str] = str

    @property
    def binary(self) -> np.ndarray:
        return self.integer & (self.low >= 0) & (self.high <= 1)

    def with_rows(self, rows: Any, low: Any, high: Any) -> LinearProgram:
        """With more constraints, whose coefficients may stop short of the last variables."""
        added, count = sparse.csr_array(rows), rows.shape[0]
        added.resize((count, len(self.cost)))
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, added], format="csr"),
            row_low=np.append(self.row_low, np.broadcast_to(low, count)),
            row_high=np.append(self.row_high, np.broadcast_to(high, count)),
        )

    def holds_at(self, point: np.ndarray) -> bool:
        """Whether the point, rounded, keeps all bounds and constraints to the last few digits."""
        point = np.where(self.integer, point.round(), point)
        used, size = self.matrix @ point, abs(self.matrix) @ np.abs(point)
        excess = np.maximum(self.row_low - used, used - self.row_high) / (1 + size)
        outside = np.abs(point - np.clip(point, self.low, self.high)) / (1 + np.abs(point))
        return bool(np.append(excess, outside).max() <= VALUE_PRECISION)

    def relaxed(self) -> LinearProgram:
        return replace(self, integer=np.zeros_like(self.integer))

    def fixed(self, columns: np.ndarray, values: np.ndarray) -> LinearProgram:
        """With these columns fixed at these values, and so no longer integer."""
        low, high, integer = self.low.copy(), self.high.copy(), self.integer.copy()
        low[columns], high[columns], integer[columns] = values, values, False
        return replace(self, low=low, high=high, integer=integer)

    def elastic(self) -> LinearProgram:
        """The phase-one problem: each row gets a slack up and one down, and only these cost."""
        each = sparse.eye_array(len(self.row_low), format="csr")
        return self._least_of(sparse.hstack([each, -each]))

    def least_excess(self, count: int) -> LinearProgram:
        """The same with slacks only on the upper sides of the last `count` rows."""
        return self._least_of(-sparse.eye_array(len(self.row_low), format="csr")[:, -count:])

    def _least_of(self, slacks: Any) -> LinearProgram:
        count = slacks.shape[1]
        return replace(
            self,
            cost=np.append(np.zeros(len(self.cost)), np.ones(count)),
            low=np.append(self.low, np.zeros(count)),
            high=np.append(self.high, np.full(count, np.inf)),
            matrix=sparse.hstack([self.matrix, slacks], format="csr"),
            offset=0.0,
            integer=np.append(self.integer, np.zeros(count, dtype=bool)),
        )


def integer_bounds(
    low: np.ndarray, high: np.ndarray, integer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with those of integer variables rounded inwards."""
    return (
        np.where(integer, np.ceil(low - STRICT_FEASIBILITY), low),
        np.where(integer, np.floor(high + STRICT_FEASIBILITY), high),
    )


def open_highs(options: Mapping[str, Any]) -> Any:
    solver = highspy.Highs()
    usual = {"output_flag": bool(options.get(SHOW_LOG)), "mip_abs_gap": OBJECTIVE_TOLERANCE}
    for name, value in {**usual, **options}.items():
        if name != SHOW_LOG and highspy.HighsStatus.kError == _set(solver, name, value):
            notice(f"HiGHS has no option {name}={value!r}, so it was left out.")
    return solver


def _set(solver: Any, name: str, value: Any) -> Any:
    status = solver.setOptionValue(name, value.item() if isinstance(value, np.generic) else value)
    return (
        solver.setOptionValue(name, str(value)) if status == highspy.HighsStatus.kError else status
    )


def load(solver: Any, program: LinearProgram) -> None:
    matrix = program.matrix
    status = solver.passModel(
        *(len(program.cost), len(program.row_low), len(matrix.data)),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset),
        *(program.cost, program.low, program.high, program.row_low, program.row_high),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        largest = int(np.argmax(np.abs(matrix.data))) if len(matrix.data) else -1
        if largest < 0 or abs(matrix.data[largest]) < LARGEST_COEFFICIENT:
            raise SolveError("The model has an infinite cost or bound where a number must be.")
        row = int(np.searchsorted(matrix.indptr, largest, side="right")) - 1
        raise SolveError(
            f"The constraint {program.row_name(row)} has the coefficient "
            f"{matrix.data[largest]:g}, and HiGHS takes none of 1e15 or more. Make it smaller."
        )


def run(solver: Any, mixed: bool, clock: Clock | None = None, *, point: bool = True) -> Result:
    """Solve what is loaded. With a clock the call returns on time, even if HiGHS does not."""
    if clock is None:
        solver.run()
    elif (late := _run_watched(solver, mixed, clock)) is not None:
        return late
    status = solver.getModelStatus()
    for options in _SECOND_TRIES[:1] if mixed else _SECOND_TRIES:
        if status in _UNSURE:
            status = _run_afresh(solver, options)
    if status == _Ending.kUnboundedOrInfeasible:
        cost = np.array(solver.getLp().col_cost_)
        columns = np.arange(len(cost), dtype=np.int32)
        solver.changeColsCost(len(cost), columns, np.zeros(len(cost)))
        solver.run()
        status = solver.getModelStatus()
        status = _Ending.kUnbounded if status == _Ending.kOptimal else status
        solver.changeColsCost(len(cost), columns, cost)
    if status == _Ending.kInfeasible:
        return INFEASIBLE
    if status == _Ending.kUnbounded:
        return UNBOUNDED
    if status not in _LIMITS:
        raise SolveError(
            f"HiGHS stopped ({solver.modelStatusToString(status)}) on this model. "
            "Bring the model's numbers closer together in size, or try another solver."
        )
    value = bound = solver.getObjectiveValue()
    if mixed or status != _Ending.kOptimal:
        info = solver.getInfo()
        value = value if info.primal_solution_status == _FEASIBLE_POINT else math.inf
        bound = min(info.mip_dual_bound, value) if mixed and info.valid else -math.inf
    found = np.array(solver.getSolution().col_value) if point and value < math.inf else None
    return Result(_LIMITS[status], value, bound, found)


def _run_afresh(solver: Any, options: Mapping[str, Any]) -> Any:
    own = {name: solver.getOptionValue(name)[1] for name in options}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.clearSolver()
    solver.run()
    for name, value in own.items():
        solver.setOptionValue(name, value)
    return solver.getModelStatus()


def _run_watched(solver: Any, mixed: bool, clock: Clock) -> Result | None:
    """None if HiGHS came back. Otherwise the last that it reported, and it is left to wind up."""
    last, stop = [Result(Status.TIME_LIMIT)], threading.Event()

    def improved(event: Any) -> None:
        said = event.data_out
        last[0] = replace(
            last[0], cost=said.objective_function_value, point=np.array(said.mip_solution)
        )

    def poll(event: Any) -> None:
        if mixed:
            last[0] = replace(last[0], bound=event.data_out.mip_dual_bound)
        if stop.is_set():
            event.interrupt()

    hooks = [(solver.cbMipImprovingSolution, improved), (solver.cbMipInterrupt, poll)]
    hooks = hooks if mixed else [(solver.cbSimplexInterrupt, poll), (solver.cbIpmInterrupt, poll)]
    for hook, answer in hooks:
        hook.subscribe(answer)
    if clock.limit < math.inf:
        solver.setOptionValue("time_limit", clock.left + (0 if mixed else solver.getRunTime()))
    thread = threading.Thread(target=solver.run)
    thread.start()
    try:
        while thread.is_alive() and clock.left:
            thread.join(min(clock.left, 0.05))
    finally:
        stop.set()
    thread.join(min(0.1 + 0.02 * clock.limit, 1.0))
    if thread.is_alive():
        return last[0]
    for hook, answer in hooks:
        hook.unsubscribe(answer)
    return None
