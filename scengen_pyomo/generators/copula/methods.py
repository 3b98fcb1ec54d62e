"""The two copula methods. Each ranks the scenarios in every column, then gives ranks values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ...data.columns import to_frame
from ...data.table import Table
from ...scenarios import ScenarioSet
from ...support.errors import ScengenError, check_choice
from ..method import Method, Request, SetMaker
from ..quantiles.layouts import quantile_table
from ..repair import TableRepair
from ..strata import around_pinned, by_missing_pattern, own_distribution
from .ranks import fast_ranks, pairwise_ranks, to_cells
from .refinement import refine, worth_refining
from .target import Dependence, as_target
from .transforms import classic_picks, mean_keeping_picks

PartMaker = Callable[[Table, int, np.random.Generator], ScenarioSet]


class CopulaMethod(Method):
    """What both methods share: pinned rows and missing cells get their own scenarios."""

    margins: Mapping[Any, Any] | None

    def __post_init__(self) -> None:
        if isinstance(self.margins, pd.DataFrame):
            object.__setattr__(self, "margins", dict(quantile_table(self.margins).iterrows()))

    def _make(self, table: Table | None, size: int, rng: np.random.Generator) -> ScenarioSet:
        """A set from a table with no missing cell, or from given marginals alone."""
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


@dataclass(frozen=True, kw_only=True)
class Copula(CopulaMethod):
    """The method that makes new rows with the data's marginal distributions and dependence.

    It needs no model. Exact linear equations between the data's columns hold in the scenarios too,
    and so do all the identities of a table from `condition`.

    Attributes:
        name: "copula", which may be given in place of this object.
        margins: By column, a marginal distribution in place of the data's own. It is a scipy.stats
            distribution, quantiles by level, or a list of ready values. A table of quantiles, as
            `from_quantiles` takes, gives them all.
        dependence: The copula: "data", "independent", a `Gaussian` or a `Student`. By default it is
            the data's, and independent where there is no data.
        equal_probabilities: Give every scenario the same probability.
        refine: Improve the values and probabilities by local search, where the set is small enough.
            Without it each scenario takes one equal band of every marginal.

    Examples:
        >>> from scipy.stats import uniform
        >>> method = sg.Copula(margins={"demand": uniform(0, 100)}, refine=False)
        >>> sorted(sg.generate(None, 5, method).values["demand"].round())
        [10.0, 30.0, 50.0, 70.0, 90.0]
    """

    name: ClassVar[str] = "copula"
    margins: Mapping[Any, Any] | None = None
    dependence: Dependence | None = None
    equal_probabilities: bool = False
    refine: bool = True

    def _part_maker(self, table: Table) -> PartMaker:
        if self.dependence not in (None, "data"):
            return self._make
        repair = TableRepair(table, ignored=self.margins or ())

        def make(part: Table, size: int, rng: np.random.Generator) -> ScenarioSet:
            made = self._make(part, size, rng)
            return repair.for_part(part).scenarios(made)

        return make

    def _make(self, table: Table | None, size: int, rng: np.random.Generator) -> ScenarioSet:
        if table is not None and not self.margins and self.dependence in (None, "data"):
            exact = own_distribution(table, size, self.equal_probabilities)
            if exact is not None:
                return exact
        target = as_target(table, self.margins, self.dependence, True, size, rng)
        ranks = fast_ranks(to_cells(target.linked, size), target.weights, size)
        picks = [
            mean_keeping_picks(column.marginal, size)[rank]
            for column, rank in zip(target.columns, ranks, strict=True)
        ]
        probabilities = None
        if self.refine and not target.has_ready_values and worth_refining(target.columns, size):
            picks, probabilities = refine(target, picks, self.equal_probabilities, rng)
        return ScenarioSet(to_frame(target.columns, picks), probabilities)


@dataclass(frozen=True, kw_only=True)
class CopulaClassic(CopulaMethod):
    """The copula method of Komora (2024) as published: Algorithm 1 on the extension copula.

    Each marginal distribution is cut into equally likely bands, one for each scenario.

    Attributes:
        name: "copula-classic", which may be given in place of this object.
        margins: By column, a marginal distribution in place of the data's own. It is a scipy.stats
            distribution, quantiles by level, or a list of ready values. A table of quantiles, as
            `from_quantiles` takes, gives them all.
        dependence: The copula: "data", "independent", a `Gaussian` or a `Student`. By default it is
            the data's, and independent where there is no data.
        deviance: Whether the "average" or the "maximum" difference measures how far a pair of
            columns is from its target copula.
        continuous: A continuous band's value: its conditional "median" or "mean".
        discrete: A discrete band's value: "overlap" is transform (3.9), "mode" is (3.8), and
            "median" and "mean" are the conditional ones of section 3.4.2.
        extension: False uses the plain empirical copula, which fails on discrete data (section
            3.1).

    Examples:
        >>> history = pd.DataFrame({"open": [0, 1, 1, 1] * 5})
        >>> sorted(sg.generate(history, 4, sg.CopulaClassic(discrete="mode")).values["open"])
        [0, 1, 1, 1]
    """

    name: ClassVar[str] = "copula-classic"
    margins: Mapping[Any, Any] | None = None
    dependence: Dependence | None = None
    deviance: Literal["average", "maximum"] = "average"
    continuous: Literal["median", "mean"] = "median"
    discrete: Literal["overlap", "mode", "median", "mean"] = "overlap"
    extension: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("deviance", self.deviance, ("average", "maximum"))
        check_choice("continuous", self.continuous, ("median", "mean"))
        check_choice("discrete", self.discrete, ("overlap", "mode", "median", "mean"))

    def _make(self, table: Table | None, size: int, rng: np.random.Generator) -> ScenarioSet:
        target = as_target(
            table, self.margins, self.dependence, self.continuous == "mean", size, rng
        )
        cells = to_cells(target.linked, size)
        ranks = pairwise_ranks(cells, target.weights, size, self.deviance, self.extension)
        picks = [
            classic_picks(column.marginal, size, self.continuous, self.discrete)[rank]
            for column, rank in zip(target.columns, ranks, strict=True)
        ]
        return ScenarioSet(to_frame(target.columns, picks))
