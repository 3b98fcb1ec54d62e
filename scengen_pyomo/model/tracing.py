"""One build for many rows.

`build` is called with symbols in place of a row's numbers. Pyomo carries them into the model,
so each of its entries becomes a formula that numpy works out for all rows at once. A symbol
gives no value, so a `build` that looks at one (an `if`, `int`, a lookup) fails, and each row
is built by itself instead. A trace is also compared with real builds before it is used.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, UnaryFunctionExpression
from pyomo.core.expr.numvalue import NumericValue

from ..data.table import plain_rows, telling_rows
from ..support.output import hushed
from .first_stage import FirstStage
from .problem import Problem
from .source import Row, build
from .standard_form import Names, ScenarioBatch, StandardForm, extract

_CHECKED_ROWS = 8


class _Symbol(NumericValue):
    """A column's value, as Pyomo sees a mutable parameter."""

    def __init__(self, column: Hashable, looked_at: list[Hashable]) -> None:
        self.column = column
        self._looked_at = looked_at

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        self._looked_at.append(self.column)  # The caller might catch the error.
        raise TypeError("a traced value was read")

    __call__ = __bool__ = __float__ = __int__ = __hash__ = __str__ = __repr__ = _refuse

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for this. Unless Pyomo or we are asking, it is a look at the value."""
        caller: Any = sys._getframe(1)
        while caller.f_globals.get("__name__") == "abc":
            caller = caller.f_back
        if not caller.f_globals.get("__name__", "").startswith(("pyomo.", "scengen_pyomo.")):
            self._looked_at.append(self.column)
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
    form: StandardForm
    symbols: dict[Hashable, Any]
    base: np.ndarray
    varying: np.ndarray
    names: Names

    def columns(self, frame: pd.DataFrame) -> dict[Hashable, np.ndarray]:
        numbers = frame[list(self.symbols)].to_numpy(dtype=float).T
        return dict(zip(map(id, self.symbols.values()), numbers, strict=True))

    def batch(self, frame: pd.DataFrame, rows: np.ndarray) -> ScenarioBatch | None:
        """The models of `frame`, or None if a formula breaks down in one of its rows."""
        columns = self.columns(frame)
        table = np.empty((len(frame), len(self.varying)))
        with np.errstate(all="ignore"):
            for position, entry in enumerate(self.varying):
                table[:, position] = work_out(self.form.entries[entry], columns)
        if not np.isfinite(table).all():
            return None
        return ScenarioBatch(self.form.pattern, rows, self.base, self.varying, table, self.names)


def trace(
    problem: Problem, stage: FirstStage, frame: pd.DataFrame, symbolic: list[Hashable]
) -> Trace | None:
    """Trace rows that differ only in the `symbolic` columns. None if that cannot be trusted."""
    flags = frame.select_dtypes("bool").to_numpy(dtype=bool, na_value=False)
    checked = [telling_rows(frame, _CHECKED_ROWS), flags.argmin(axis=0), flags.argmax(axis=0)]
    sample = frame.iloc[pd.unique(np.concatenate(checked))]
    rows = plain_rows(sample)
    looked_at: list[Hashable] = []
    try:
        with hushed():
            symbols = {name: _Symbol(name, looked_at) for name in symbolic}
            row = Row(rows[0] | symbols)
            row.symbolic = True
            with nullcontext(set[str]()) if is_trusted(problem) else unseen_tests() as tests:
                built = build(problem, row, stage)
            form = extract(built, symbolic=True)
        varies = np.array([_has_symbol(entry) for entry in form.entries])
        base = [0.0 if v else work_out(e, {}) for e, v in zip(form.entries, varies, strict=True)]
        traced = Trace(
            form, symbols, np.array(base, dtype=float), np.flatnonzero(varies), form.names()
        )
        batch = traced.batch(sample, np.arange(len(sample)))
    except Exception:  # The user's code may answer a symbol in any way.
        return None
    traces_flags = any(frame[name].dtype.kind == "b" for name in symbolic)
    if looked_at or batch is None or "type" in tests or ("is" in tests and traces_flags):
        return None
    for member, values in enumerate(() if is_trusted(problem) else rows):
        real = extract(build(problem, values, stage))
        if not _same_model(form, batch.vector(member), real):
            return None
    return traced


def is_trusted(problem: Problem) -> bool:
    """Whether `build` is one of ours, which does nothing but arithmetic with the row."""
    return bool(getattr(problem.build, "traces_exactly", False))


def _has_symbol(node: Any) -> bool:
    if isinstance(node, _Symbol):
        return True
    compound = isinstance(node, NumericValue) and node.is_expression_type()
    return compound and any(map(_has_symbol, node.args))


def work_out(node: Any, columns: dict[Hashable, np.ndarray]) -> Any:
    """An expression for many rows. `columns` holds symbols, and variables, by their ids."""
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
    if isinstance(node, UnaryFunctionExpression):
        return getattr(np, node.getname())(*arguments)
    return node._apply_operation(arguments)


def _same_model(traced: StandardForm, vector: np.ndarray, real: StandardForm) -> bool:
    """Compare by name: a real build leaves out terms that happen to be zero."""
    expected, found = _by_name(real, np.array(real.entries, dtype=float)), _by_name(traced, vector)
    keys = [*expected, *(key for key in found if key not in expected and key[0] != "variable")]
    return np.allclose(
        [found.get(key, 0.0) for key in keys],
        [expected.get(key, 0.0) for key in keys],
        rtol=1e-11,
        atol=1e-13,
    )


def _by_name(form: StandardForm, vector: np.ndarray) -> dict[tuple[str, ...], float]:
    pattern = form.pattern
    cost, low, high, row_low, row_high, matrix, offset = pattern.split(vector)
    names = [variable.name for variable in form.variables]
    named: dict[tuple[str, ...], float] = {("offset",): offset[0]}
    for j, name in enumerate(names):
        named["cost", name] = cost[j]
        named["variable", name, "low"], named["variable", name, "high"] = low[j], high[j]
        named["variable", name, "integer"] = float(pattern.integer[j])
    for i, constraint in enumerate(form.constraints):
        name = constraint.name
        named["row", name, "low"], named["row", name, "high"] = row_low[i], row_high[i]
        for entry in range(pattern.row_starts[i], pattern.row_starts[i + 1]):
            named["matrix", name, names[pattern.columns[entry]]] = matrix[entry]
    return named


_LIBRARIES = {"pyomo", "mpisppy", "scengen_pyomo", "numpy", "pandas", *sys.stdlib_module_names}


@contextmanager
def unseen_tests() -> Iterator[set[str]]:
    """Afterwards the set has "is" and "type", where the user's functions that ran hold them."""
    found: set[str] = set()
    modules: dict[CodeType, str] = {}

    def note(frame: FrameType, *_: object) -> None:
        modules[frame.f_code] = frame.f_globals.get("__name__", "")

    # A debugger or a profiler may hold either hook.
    hook = sys.settrace if sys.gettrace() is None else sys.setprofile
    if sys.gettrace() is not None and sys.getprofile() is not None:
        yield {"is", "type"}
        return
    hook(note)
    try:
        yield found
    finally:
        hook(None)
    packages = {code: str(module).partition(".")[0] for code, module in modules.items()}
    others = [code for code, package in packages.items() if package not in _LIBRARIES]
    for code in others:  # The first is `build`. Other installed code reads values, which shows.
        if packages[code] == packages[others[0]] or "-packages" not in code.co_filename:
            found |= _tests_in(code)


@lru_cache(maxsize=1024)
def _tests_in(code: CodeType) -> frozenset[str]:
    found = set()
    for before, step in pairwise(dis.get_instructions(code)):
        if step.opname == "IS_OP" and (before.opname, before.argval) != ("LOAD_CONST", None):
            found.add("is")
        elif step.opname == "LOAD_GLOBAL" and step.argval == "type":
            found.add("type")
    return frozenset(found)
