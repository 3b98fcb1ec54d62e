"""What one public call remembers of the model, so that it builds no row twice.

Nothing outlasts the call, since the user may change what `build` depends on before the next.
"""

from __future__ import annotations

import copy
import logging
import time
import warnings
from collections.abc import Container, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..support.errors import BuildingNotice, notice
from ..support.output import caught_warnings
from .components import freeze_foreign
from .first_stage import FirstStage
from .source import Buildable, ModelSource, Row, RowModel, build

AnyProblem = TypeVar("AnyProblem", bound=Buildable)

_LONG_BUILDING_SECONDS = 2.0
_LEAST_SECONDS = 1e-6  # A coarse clock may show no time at all for a build.


@dataclass(eq=False)
class _Spare:
    """A model that was only read, and its row. The next build of that row gets it."""

    row: Mapping[Any, Any] | None = None
    model: Any = None
    is_frozen: bool = False


class OneCall(ModelSource):
    """A problem's source of models, for the length of one call.

    Attributes:
        read: The columns that `build` has read. Rows that agree in these have the same model.
        opened: What `StochasticProgram.of` has found out, with the compilers and so their rows.
        has_no_probabilities: Whether a model was seen to carry no probability of its own.
        build_seconds: How long the latest build took.
    """

    def __init__(self, source: ModelSource) -> None:
        self._source = source
        self.only_computes, self.is_users = source.only_computes, source.is_users
        self.read: set[Hashable] = set()
        self.opened: dict[Hashable, Any] = {}
        self.has_no_probabilities = False
        self.build_seconds = _LEAST_SECONDS
        self._spare = _Spare()
        self._said: dict[Any, Any] = {}

    def __call__(self, row: Any) -> Any:
        return self.model(Row(row))

    def __getstate__(self) -> dict[str, Any]:
        """A worker process gets no Pyomo models, which may not pickle."""
        return vars(self) | {"_spare": _Spare(), "_said": dict.fromkeys(self._said)}

    def model(self, row: Row) -> Any:
        spare = self._spare
        if not row.symbolic and self.has_spare(dict(dict.items(row))):
            row.read.update(self.read)
            model, spare.row, spare.model = spare.model, None, None
            return model
        if spare.row is not None and not spare.is_frozen:
            freeze_foreign(spare.model)
            spare.is_frozen = True
        started = time.perf_counter()
        with _each_message_once(self._said):
            model = self._source.model(row)
        self.read.update(row.read)
        if not row.symbolic:
            self.build_seconds = max(time.perf_counter() - started, _LEAST_SECONDS)
        return model

    def has_spare(self, row: Mapping[Any, Any]) -> bool:
        """Whether this row's model is at hand."""
        own = self._spare.row
        if own is None or own.keys() != row.keys():
            return False
        return row_key(own, self.read) == row_key(row, self.read)

    def give_back(self, row: Mapping[Any, Any], model: Any) -> None:
        """Keep an unchanged model for its next use, unless one is kept already."""
        spare = self._spare
        if spare.row is None:
            spare.row, spare.model, spare.is_frozen = row, model, False

    def without_rows(self) -> OneCall:
        """The same source, light enough to be sent to the processes that build rows."""
        light = copy.copy(self)
        vars(light).update(vars(self), opened={})
        return light


def for_one_call(problem: AnyProblem, *, afresh: bool = False) -> AnyProblem:
    """The problem with a memory of its rows. One that has a memory keeps it, unless `afresh`."""
    source = problem._source
    if isinstance(source, OneCall):
        if not afresh:
            return problem
        source = source._source
    return replace(problem, build=OneCall(source))  # type: ignore[type-var]


@contextmanager
def one_call(problem: AnyProblem, *, afresh: bool = False) -> Iterator[AnyProblem]:
    """`for_one_call`, and at the end a notice if building took most of a long job.

    MPI ranks that share a job must remember the same rows, so they begin `afresh`.
    """
    started, remembering = time.perf_counter(), for_one_call(problem, afresh=afresh)
    yield remembering
    if remembering is problem:
        return
    seconds = time.perf_counter() - started
    for opened in memory_of(remembering).opened.values():
        building = min(opened.compiler.rows.seconds, seconds)
        most_of_it = building > max(_LONG_BUILDING_SECONDS, seconds / 2)
        if most_of_it and (advice := opened.compiler.advice()):
            notice(
                f"Building each row's model took {building / seconds:.0%} of this job's "
                f"{seconds:.3g} s. {advice}",
                BuildingNotice,
            )
            return


def memory_of(problem: Buildable) -> OneCall:
    assert isinstance(problem._source, OneCall)
    return problem._source


@contextmanager
def borrowed(
    problem: Buildable, row: Mapping[Any, Any], stage: FirstStage | None = None
) -> Iterator[RowModel]:
    """A row's model, to be read and not changed. The first is kept for its next use."""
    built = build(problem, row, stage)
    yield built
    if isinstance(problem._source, OneCall):
        problem._source.give_back(row, built.model)


def row_key(row: Mapping[Any, Any], read: Container[Hashable]) -> tuple[Any, ...]:
    """Equal for rows that agree in the columns read. A build may tell 1 from 1.0 and from True."""
    # A build that seems to read nothing may have got at the cells past `Row`'s methods.
    cells = [cell for name, cell in row.items() if name in read] or list(row.values())
    return *cells, *map(type, cells)


@contextmanager
def _each_message_once(said: dict[Any, Any]) -> Iterator[None]:
    """Drop the warnings and the logged warnings that an earlier build has given word for word."""

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        key = record.name, str(record.msg), str(record.args)
        return said.setdefault(key, record) is record  # One record may pass several handlers.

    raised: list[warnings.WarningMessage] = []
    try:
        with ExitStack() as stack:
            for handler in _log_handlers():
                handler.addFilter(is_new)
                stack.callback(handler.removeFilter, is_new)
            raised = stack.enter_context(caught_warnings(record=True))
            yield
    finally:
        for one in raised:
            if said.setdefault((one.category, str(one.message)), one) is one:
                warnings.showwarning(one.message, one.category, one.filename, one.lineno)


def _log_handlers() -> set[logging.Handler]:
    loggers = [logging.root, *list(logging.root.manager.loggerDict.values())]
    handlers = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    return handlers | ({logging.lastResort} if logging.lastResort else set())
