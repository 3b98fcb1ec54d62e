"""What the two copula methods share: pinned rows and missing cells get their own scenarios."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...data.table import Table
from ...scenarios import ScenarioSet
from ...support.errors import ScengenError
from ..method import Method, Request, SetMaker
from ..strata import around_pinned, by_missing_pattern

PartMaker = Callable[[Table, int, np.random.Generator], ScenarioSet]


class CopulaMethod(Method):
    margins: Mapping[Any, Any] | None

    def _make(self, table: Table | None, size: int, rng: np.random.Generator) -> ScenarioSet:
        """A set from a table with no missing cell, or from given margins alone."""
        raise NotImplementedError

    def _part_maker(self, table: Table) -> PartMaker:
        """What makes the scenarios of one group of the table's rows."""
        return self._make

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        equal = getattr(self, "equal_probabilities", False)
        if equal and len(request.pinned):
            raise ScengenError(
                "A pinned row keeps its own weight, so probabilities cannot be equal."
            )
        if request.table.has_missing and self.margins:
            raise ScengenError(
                "Given margins have no missing state. Drop or fill the missing cells."
            )

        make_part = self._part_maker(request.table)

        def make(size: int, rng: np.random.Generator) -> ScenarioSet:
            each = partial(
                by_missing_pattern, make=lambda part, n, _: make_part(part, n, rng), equal=equal
            )
            return around_pinned(request.table, size, request.pinned, each)

        return make
