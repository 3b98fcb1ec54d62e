"""The `copula-classic` method: from cells to ranks and values, as published."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from ...data.columns import to_frame
from ...data.table import Table
from ...scenarios import ScenarioSet
from ...support.errors import check_choice
from .base import CopulaMethod
from .cells import to_cells
from .dependence import Dependence
from .pairwise import pairwise_ranks
from .sources import as_source
from .transforms import classic_picks


@dataclass(frozen=True, kw_only=True)
class CopulaClassic(CopulaMethod):
    """The method of Komora (2024) as published: Algorithm 1 on the extension copula.

    Attributes:
        margins: As for `Copula`.
        dependence: As for `Copula`.
        deviance: How a pair of columns' distance from its target is measured.
        continuous: A continuous band's value: its conditional "median" or "mean".
        discrete: A discrete band's value: "overlap" is transform (3.9), "mode" is (3.8), and
            "median" and "mean" are the conditional ones of section 3.4.2.
        extension: False uses the plain empirical copula, which fails on discrete data
            (section 3.1).
    """

    name: ClassVar[str] = "copula-classic"
    margins: Mapping[Any, Any] | None = None
    dependence: Dependence | None = None
    deviance: Literal["average", "maximum"] = "average"
    continuous: Literal["median", "mean"] = "median"
    discrete: Literal["overlap", "mode", "median", "mean"] = "overlap"
    extension: bool = True

    def __post_init__(self) -> None:
        check_choice("deviance", self.deviance, ("average", "maximum"))
        check_choice("continuous", self.continuous, ("median", "mean"))
        check_choice("discrete", self.discrete, ("overlap", "mode", "median", "mean"))

    def _make(self, table: Table | None, size: int, rng: np.random.Generator) -> ScenarioSet:
        source = as_source(
            table, self.margins, self.dependence, self.continuous == "mean", size, rng
        )
        cells = to_cells(source.linked, size)
        ranks = pairwise_ranks(cells, source.weights, size, self.deviance, self.extension)
        picks = [
            classic_picks(column.margin, size, self.continuous, self.discrete)[rank]
            for column, rank in zip(source.columns, ranks, strict=True)
        ]
        return ScenarioSet(to_frame(source.columns, picks))
