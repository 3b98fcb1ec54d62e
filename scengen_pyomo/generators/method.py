"""The interface of a scenario generation method, and what a method is asked to do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..data.table import Table
from ..scenarios import ScenarioSet

# From rows to their costs, rows by decisions, with inf where infeasible.
Costs = Callable[[pd.DataFrame], np.ndarray]
SetMaker = Callable[[int, np.random.Generator], ScenarioSet]


@dataclass(frozen=True, eq=False)
class Request:
    """What to make scenarios from. A method that needs the model gets `model` or `costs`."""

    table: Table
    largest: int
    pinned: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    model: Any = None
    costs: Costs | None = None
    barred: frozenset[bytes] = frozenset()  # Decisions that score the result are never fitted.


class Method:
    name: ClassVar[str]
    _needs_model: ClassVar[bool] = False
    _takes_rows: ClassVar[bool] = False

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        """From a size to a set, with whatever the sizes share prepared once."""
        raise NotImplementedError
