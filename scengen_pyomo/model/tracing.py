"""Tracing: one call of `build` gives the models of many rows.

`build` is called with symbols in place of a row's numbers. Arithmetic on symbols is recorded on a
tape, as in automatic differentiation, and Pyomo carries the results into the model. Replaying the
tape with numpy then gives the model's entries for all rows at once.

A symbol has no value, so a `build` that inspects one (an `if`, `int`, a lookup, a type test) is not
traced. Nor is a row in which the tape may differ from Python, as at a division by zero. Those are
built one by one. A trace is also compared with real builds before it is used.
"""

from __future__ import annotations

import dis
import operator
import sys
import textwrap
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue

from ..data.table import plain_rows, telling_rows
from ..support.output import caught_warnings, muted
from ..support.tolerances import TRACE_ABSOLUTE_TOLERANCE, TRACE_RELATIVE_TOLERANCE
from .built_rows import BuiltRows
from .components import freeze_foreign
from .first_stage import FirstStage
from .problem import Problem
from .source import Row, build
from .standard_form import Names, ScenarioBatch, StandardForm, extract

_Named = dict[tuple[str, ...], float]

_CHECKED_ROWS = 8
_LONGEST_CAUSE = 160
_TAPE_ROWS = 4096  # So many rows at a time stay in the processor's cache.
_TAPE_CELLS = 2**23  # The most numbers that one replay holds, 64 MB.
_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
# Where Python raises an error or turns complex, these give a value that is not finite.
_MAY_FAIL = (operator.truediv, operator.pow)
_NODES_THAT_MAY_FAIL = (expr.DivisionExpression, expr.PowExpression, expr.UnaryFunctionExpression)


class Untraceable(Exception):
    """A trace of `build` cannot be trusted. The text says why, as a clause."""


@dataclass(eq=False)
class _Tape:
    """The symbols that were computed, in order, and what else `build` did with symbols."""

    steps: list[_Symbol] = field(default_factory=list)
    inspected_at: str | None = None
    met_numpy: bool = False

    def note_inspection(self) -> None:
        """Keep the first place at which the user's code, or a framework's, wanted a value."""
        frame: Any = sys._getframe()
        while frame.f_back and _package(frame.f_globals) in _LIBRARIES:
            frame = frame.f_back
        module = frame.f_globals.get("__name__", "")
        file = module if "-packages" in frame.f_code.co_filename else _file(frame.f_code)
        self.inspected_at = self.inspected_at or f"{file}, line {frame.f_lineno}"


def _arithmetic(name: str, neutral: int | None = None, *, reflected: bool = False) -> Any:
    """An operator of `_Symbol`. It goes on the tape, unless the other operand is Pyomo's."""
    operation = getattr(operator, name)
    pyomos = getattr(NumericValue, f"__r{name}__" if reflected else f"__{name}__")

    def method(self: _Symbol, other: Any) -> Any:
        if type(other) is not _Symbol:
            if not isinstance(other, _NUMBERS):
                return pyomos(self, other)
            if other == neutral and not self.is_flag:
                return self
            self.tape.met_numpy |= isinstance(other, np.generic)
        return self.derive(operation, *((other, self) if reflected else (self, other)))

    return method


def _comparison(name: str) -> Any:
    """With a variable it makes a constraint. With a number it would need the symbol's value."""
    pyomos = getattr(NumericValue, name)

    def method(self: _Symbol, other: Any) -> Any:
        return self.refuse() if isinstance(other, (_Symbol, *_NUMBERS)) else pyomos(self, other)

    return method


class _Symbol(NumericValue):
    """A cell, or a number computed from cells. Pyomo takes it for a mutable parameter.

    `is_flag` says that the real value may be a boolean.
    """

    def __init__(self, tape: _Tape, is_flag: bool, operation: Any = None, *operands: Any) -> None:
        self.tape, self.is_flag, self.operation, self.operands = tape, is_flag, operation, operands

    def derive(self, operation: Callable[..., Any], *operands: Any) -> _Symbol:
        is_flag = operation in (operator.add, operator.mul, abs) and all(
            x.is_flag if type(x) is _Symbol else type(x) in (bool, np.bool_) for x in operands
        )
        self.tape.steps.append(_Symbol(self.tape, is_flag, operation, *operands))
        return self.tape.steps[-1]

    def refuse(self, *args: Any, **kwargs: Any) -> Any:
        self.tape.note_inspection()  # The caller might catch the error.
        raise TypeError("a traced value was read")

    __add__ = __iadd__ = _arithmetic("add", 0)
    __sub__ = __isub__ = _arithmetic("sub", 0)
    __mul__ = __imul__ = _arithmetic("mul", 1)
    __truediv__ = __itruediv__ = _arithmetic("truediv")
    __pow__ = __ipow__ = _arithmetic("pow")
    __radd__ = _arithmetic("add", 0, reflected=True)
    __rsub__ = _arithmetic("sub", reflected=True)
    __rmul__ = _arithmetic("mul", 1, reflected=True)
    __rtruediv__ = _arithmetic("truediv", reflected=True)
    __rpow__ = _arithmetic("pow", reflected=True)
    __lt__, __le__, __eq__ = map(_comparison, ("__lt__", "__le__", "__eq__"))
    __gt__, __ge__ = map(_comparison, ("__gt__", "__ge__"))
    __call__ = __bool__ = __float__ = __int__ = __index__ = __hash__ = __str__ = __repr__ = refuse
    __format__ = __round__ = __trunc__ = __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = refuse
    __divmod__ = __invert__ = __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = refuse

    def __neg__(self) -> _Symbol:
        return self.derive(operator.neg, self)

    def __abs__(self) -> _Symbol:
        return self.derive(abs, self)

    def __deepcopy__(self, memo: Any) -> _Symbol:
        return self

    def __getattr__(self, name: str) -> Any:
        """Note who asks for what a real number has, and numpy's search for an array."""
        if hasattr(0.0, name) or hasattr(0, name):
            self.tape.note_inspection()
        self.tape.met_numpy |= name.startswith("__array")
        raise AttributeError(name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for this. Unless Pyomo or we are asking, the value is inspected."""
        caller: Any = sys._getframe(1)
        while caller.f_globals.get("__name__") == "abc":
            caller = caller.f_back
        if not caller.f_globals.get("__name__", "").startswith(("pyomo.", "scengen_pyomo.")):
            self.tape.note_inspection()
        return _Symbol

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class Trace:
    """A model in standard form, whose `varying` entries are formulas of the columns' `symbols`."""

    form: StandardForm
    symbols: dict[Hashable, Any]
    tape: _Tape
    base: np.ndarray
    varying: np.ndarray
    names: Names

    def columns(self, frame: pd.DataFrame) -> dict[Hashable, np.ndarray]:
        """Every symbol's values in the rows of `frame`, by its id, as `work_out` takes them."""
        return self._replay(frame[list(self.symbols)].to_numpy(dtype=float))[0]

    def batch(self, frame: pd.DataFrame, rows: np.ndarray) -> ScenarioBatch | None:
        """The models of those rows of `frame` that the trace is sure of. None if there are none."""
        cells = frame[list(self.symbols)].to_numpy(dtype=float)
        table, sure = np.empty((len(frame), len(self.varying))), np.empty(len(frame), dtype=bool)
        at_a_time = min(_TAPE_ROWS, 1 + _TAPE_CELLS // (1 + len(self.tape.steps)))
        for start in range(0, len(frame), at_a_time):
            part = slice(start, start + at_a_time)
            values, sure[part] = self._replay(cells[part])
            with np.errstate(all="ignore"):
                for position, entry in enumerate(self.varying):
                    table[part, position] = work_out(self.form.entries[entry], values)
        sure &= np.isfinite(table).all(axis=1)
        batch = ScenarioBatch(self.form.pattern, rows, self.base, self.varying, table, self.names)
        return batch if sure.all() else batch.members(sure) if sure.any() else None

    @np.errstate(all="ignore")
    def _replay(self, cells: np.ndarray) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
        """The symbols' values by id, and the rows in which `build` would compute just those."""
        values: dict[Hashable, Any] = dict(
            zip(map(id, self.symbols.values()), cells.T, strict=True)
        )
        sure = np.ones(len(cells), dtype=bool)
        for step in self.tape.steps:
            value = values[id(step)] = step.operation(
                *(values.get(id(x), x) for x in step.operands)
            )
            if step.operation in _MAY_FAIL:
                sure &= np.isfinite(value)
            elif step.is_flag and self.tape.met_numpy:
                sure &= value <= 1  # True + True is 2 in Python, and True in numpy.
        return values, sure


def trace(
    problem: Problem,
    stage: FirstStage,
    frame: pd.DataFrame,
    symbolic: list[Hashable],
    real: BuiltRows,
) -> Trace:
    """Trace rows that differ only in the `symbolic` columns, or raise `Untraceable`."""
    flags = frame.select_dtypes("bool").to_numpy(dtype=bool, na_value=False)
    checked = [telling_rows(frame, _CHECKED_ROWS), flags.argmin(axis=0), flags.argmax(axis=0)]
    sample = frame.iloc[pd.unique(np.concatenate(checked))]
    rows, tape, trusted = plain_rows(sample), _Tape(), problem._source.only_computes
    dtypes = dict(frame.dtypes.items())
    symbols = {name: _Symbol(tape, dtypes[name].kind == "b") for name in symbolic}
    row = Row(rows[0] | symbols)
    row.symbolic = True
    try:
        with muted(), caught_warnings(action="ignore"):
            if trusted:
                built, functions = build(problem, row, stage), {}
            else:
                with _functions_run() as functions:
                    built = build(problem, row, stage)
                freeze_foreign(built.model)
            form = extract(built, symbolic=True)
        varies = np.array([_has_symbol(entry) for entry in form.entries])
        base = [0.0 if v else work_out(e, {}) for e, v in zip(form.entries, varies, strict=True)]
        varying = np.flatnonzero(varies)
        traced = Trace(form, symbols, tape, np.array(base, dtype=float), varying, form.names())
        batch = traced.batch(sample, np.arange(len(sample)))
    except Exception as error:  # The user's code may answer a symbol in any way.
        batch, failure = None, f"it fails on a symbol: {_cause(error)}"
    else:
        failure = "a trace gives no finite numbers"
    if tape.inspected_at:
        raise Untraceable(f"a cell's value is read at {tape.inspected_at}")
    if batch is None:
        raise Untraceable(failure)
    if unseen := _unseen_branch(functions, any(symbol.is_flag for symbol in symbols.values())):
        raise Untraceable(f"{unseen}, which a symbol might answer wrongly")
    for built_rows in () if trusted else real.batches(sample.iloc[batch.rows]):
        for member, position in enumerate(built_rows.rows):
            if not _same_model(_by_name(batch, position), _by_name(built_rows, member)):
                raise Untraceable("the traced model differs from a real build")
    return traced


def _cause(error: BaseException) -> str:
    return textwrap.shorten(str(error.__cause__ or error), _LONGEST_CAUSE).rstrip(".")


def _has_symbol(node: Any) -> bool:
    if isinstance(node, _Symbol):
        return True
    compound = isinstance(node, NumericValue) and node.is_expression_type()
    return compound and any(map(_has_symbol, node.args))


def work_out(node: Any, columns: dict[Hashable, np.ndarray]) -> Any:
    """Evaluate an expression in many rows. `columns` holds symbols, and variables, by their ids."""
    if isinstance(node, _Symbol):
        return columns[id(node)]
    if not isinstance(node, NumericValue):
        return node
    if not node.is_expression_type():
        return columns[id(node)] if id(node) in columns else node()
    arguments = [work_out(argument, columns) for argument in node.args]
    if isinstance(node, MaxExpression | MinExpression):
        extreme = np.max if isinstance(node, MaxExpression) else np.min
        return extreme(np.broadcast_arrays(*arguments), axis=0)
    if isinstance(node, expr.UnaryFunctionExpression):
        value = getattr(np, node.getname())(*arguments)
    else:
        value = node._apply_operation(arguments)
    if isinstance(node, _NODES_THAT_MAY_FAIL) and isinstance(value, np.ndarray):
        return np.where(np.isinf(value), np.nan, value)  # Or 1 / inf would hide the failure.
    return value


def _same_model(found: _Named, expected: _Named) -> bool:
    """Compare by name: a real build leaves out terms that happen to be zero."""
    keys = [*expected, *(key for key in found if key not in expected and key[0] != "variable")]
    return np.allclose(
        [found.get(key, 0.0) for key in keys],
        [expected.get(key, 0.0) for key in keys],
        rtol=TRACE_RELATIVE_TOLERANCE,
        atol=TRACE_ABSOLUTE_TOLERANCE,
    )


def _by_name(batch: ScenarioBatch, member: int) -> _Named:
    pattern, names = batch.pattern, batch.names.variables
    cost, low, high, row_low, row_high, matrix, offset = pattern.split(batch.vector(member))
    named: _Named = {("offset",): offset[0]}
    for j, name in enumerate(names):
        named["cost", name] = cost[j]
        named["variable", name, "low"], named["variable", name, "high"] = low[j], high[j]
        named["variable", name, "integer"] = float(pattern.integer[j])
    for i, name in enumerate(batch.names.constraints):
        named["row", name, "low"], named["row", name, "high"] = row_low[i], row_high[i]
        for entry in range(pattern.row_starts[i], pattern.row_starts[i + 1]):
            named["matrix", name, names[pattern.columns[entry]]] = matrix[entry]
    return named


# Tests that no symbol can notice are looked for in the bytecode of the user's functions.

_LIBRARIES = {"pyomo", "mpisppy", "scengen_pyomo", "numpy", "pandas", *sys.stdlib_module_names}
# Given symbols, these functions of Pyomo's return an expression, which is not on the tape.
_OFF_THE_TAPE = {"quicksum", "sum_product", "ceil", "floor", "exp", "log", "log10", "sqrt"} | {
    f"{arc}{name}{h}" for arc in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
}


@contextmanager
def _functions_run() -> Iterator[dict[CodeType, str]]:
    """Collect the functions that this thread calls, in order, each with its package."""
    modules: dict[CodeType, str] = {}

    def note(frame: FrameType, *_: object) -> None:
        modules[frame.f_code] = frame.f_globals.get("__name__", "")

    if sys.gettrace() is not None and sys.getprofile() is not None:
        raise RuntimeError("a debugger and a profiler hold both hooks")
    hook = sys.settrace if sys.gettrace() is None else sys.setprofile
    hook(note)
    try:
        yield modules
    finally:
        hook(None)
    modules.update({code: str(module).partition(".")[0] for code, module in modules.items()})


def _package(module: dict[str, Any]) -> str:
    return str(module.get("__name__", "")).partition(".")[0]


def _file(code: CodeType) -> str:
    return Path(code.co_filename).name


def _unseen_branch(functions: dict[CodeType, str], traces_flags: bool) -> str | None:
    """A test in the user's functions that a symbol would answer wrongly, and in silence."""
    unseen = {"type", "is"} if traces_flags else {"type"}
    if any(code.co_name in _OFF_THE_TAPE and home == "pyomo" for code, home in functions.items()):
        unseen |= {"isinstance", "except"}
    others = [code for code, package in functions.items() if package not in _LIBRARIES]
    for code in others:  # The first is `build`. Other installed code reads values, which shows.
        is_users = functions[code] == functions[others[0]] or "-packages" not in code.co_filename
        if is_users and (tests := unseen & _tests_in(code)):
            return f"{code.co_name} in {_file(code)} uses `{min(tests)}`"
    return None


@lru_cache(maxsize=1024)
def _tests_in(code: CodeType) -> frozenset[str]:
    """Which of "is", "type", "isinstance" and "except" a function uses, in any spelling."""
    found = set()
    for before, step in pairwise(dis.get_instructions(code)):
        name = step.argval if step.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD") else None
        if step.opname == "IS_OP" and (before.opname, before.argval) != ("LOAD_CONST", None):
            found.add("is")
        elif (step.opname, name) == ("LOAD_GLOBAL", "type"):
            found.add("type")
        elif step.opname == "MATCH_CLASS" or name in ("isinstance", "isscalar", "hasattr"):
            found.add("isinstance")
        elif step.opname == "PUSH_EXC_INFO":
            found.add("except")
    return frozenset(found)
