"""The result of `compare`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal

import numpy as np
import pandas as pd

from .. import measures
from ..data.table import Table
from ..scenarios import ScenarioSet
from ..support.display import Summary, aligned, decision_facts, number, percent
from ..support.errors import ScengenError, check_choice, listing
from ..support.tolerances import AGREEMENT_TOLERANCE

# A set is good enough to recommend once its decision, and its objective, are this close.
_GOOD_GAP, _GOOD_ERROR = 0.01, 0.02
_MOST_SHOWN_ROWS = 60


@dataclass(frozen=True, eq=False)
class Choice:
    """A set made from all rows, and what comes of it. Objectives are in the model's own sense."""

    scenarios: ScenarioSet
    claims: np.ndarray  # The pool's objectives on the set.
    decision: dict[str, float] | None
    objective: float  # The decision's, on all rows.
    margin: float  # Half of that objective's 95% interval.


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summary):
    """The result of `compare`: the quality of each method at each size.

    Objectives are in the model's own sense.

    Attributes:
        table: A row for each `method` and `size`. `stability`, `out_of_sample_gap`,
            `optimality_gap` and `tau` are the `measures` over the resamples. `full_error` and
            `full_gap` are the two gaps of the set made from all rows, which `scenarios` gives;
            for sampling, those of a typical draw.
            `infeasible` is the share of sets whose decision fails in some row, and `seconds`
            is the time to make a set once the pool is there. Gaps are fractions.
        optimum: The objective on all rows that optimality gaps are measured from.
        optimum_kind: "exact", or "best known" where solving on all rows would take too long.
        mean_value: The objective on all rows of the decision made for the mean row.
        vss: The value of the stochastic solution: what the optimum gains over `mean_value`.
        evpi: The expected value of perfect information. NaN where it would take too long.
        settings: The arguments that reproduce this, as text.
    """

    table: pd.DataFrame
    optimum: float
    optimum_kind: Literal["exact", "best known"]
    mean_value: float
    vss: float
    evpi: float
    settings: dict[str, str]
    _sign: int = field(kw_only=True)
    _data: Table = field(kw_only=True)
    _truth: np.ndarray = field(kw_only=True)
    _choices: Mapping[tuple[str, int], Choice] = field(kw_only=True)  # By method and size.
    _folds: bool = field(kw_only=True)

    @property
    def recommended(self) -> tuple[str, int]:
        """The method and size to use.

        It is the smallest set within 1% on the decision and 2% on the objective, or else the best.
        Sets whose decision is worse than the mean-value decision come last.
        """
        row = self._best_row()
        return row["method"], int(row["size"])

    @property
    def decision(self) -> dict[str, float] | None:
        """The best decision on the recommended set, or None if that set has none."""
        return self._choices[self.recommended].decision

    @property
    def objective(self) -> float:
        """That decision's mean objective on all rows. Infinite if it fails in any."""
        return self._choices[self.recommended].objective

    def scenarios(self, method: str, size: int) -> ScenarioSet:
        """Get the scenario set that a method made from all rows.

        Args:
            method: The method's label, as in `table`.
            size: One of the sizes that were compared.
        """
        return self._choices[self._key(method, size)].scenarios

    def plot(self, measure: str | None = None) -> Any:
        """Draw the measures against the number of scenarios, as a matplotlib Figure.

        Args:
            measure: "stability", "out_of_sample_gap", "optimality_gap", "tau", "full_error" or
                "full_gap". By default the first four are drawn.
        """
        from .. import plots

        if measure is not None:
            check_choice("measure", measure, plots.TITLES)
        names = [measure] if measure else list(plots.MEASURES)
        return plots.measures(self.table, names, self._gap(self.mean_value))

    def plot_ranking(
        self, methods: Sequence[str] | None = None, sizes: Sequence[int] | None = None
    ) -> Any:
        """Draw how each method's scenarios rank the pool of decisions, as a matplotlib Figure.

        Args:
            methods: The labels of the methods to draw. By default all are drawn.
            sizes: The sizes to draw. By default it is the recommended one.
        """
        from .. import plots

        sizes = sizes or [self.recommended[1]]
        keys = [self._key(method, size) for size in sizes for method in methods or ()]
        keys = keys or [key for size in sizes for key in self._choices if key[1] == size]
        if not keys:
            raise ScengenError(f"The sizes compared are {listing(set(self.table['size']))}.")
        claims = {f"{key[0]}, n = {key[1]}": self._choices[key].claims for key in keys}
        return plots.ranking(self._truth, claims, min(-(-len(keys) // len(sizes)), 5))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the report index.html, which needs no other file, with its tables and images.

        Args:
            folder: The folder to write into.
        """
        from .. import plots
        from ..report.page import write_page

        method, size = self.recommended
        scenarios = self.scenarios(method, size)
        fit = scenarios.fit(self._data)
        figures = {name: self.plot(name) for name in plots.TITLES}
        ranked = self.table["method"][self.table["size"] == size]
        for place, label in enumerate(ranked, 1):  # Labels are users' text, and make no file names.
            figures[f"ranking_{place}"] = self.plot_ranking([label], [size])
        figures["fit_margins"] = fit.plot("margins")
        if len(fit.correlation_errors) > 1:
            figures |= {"fit_pairs": fit.plot("pairs"), "fit_errors": fit.plot("errors")}
        tables = {
            "measures": self.table,
            "fit": fit.table.reset_index(),
            "scenarios": scenarios.to_frame(),
            "decision": pd.DataFrame((self.decision or {}).items(), columns=["variable", "value"]),
        }
        write_page(
            folder,
            "comparison.html",
            figures,
            tables,
            title="The decision, and how many scenarios it takes",
            decision=decision_facts(self.decision or {}),
            cost=self._cost_facts(),
            advice=self._advice(),
            folds=self._folds,
            facts=self._facts(),
            table=self._readable(),
            method=method,
            size=size,
            fit=fit.table.head(_MOST_SHOWN_ROWS).map(lambda v: "" if v != v else f"{v:,.4g}"),
            more_columns=len(fit.table) > _MOST_SHOWN_ROWS,
            settings=self.settings,
        )

    def _key(self, method: str, size: int) -> tuple[str, int]:
        if (method, size) not in self._choices:
            pairs = listing(self._choices)
            raise ScengenError(
                f"{method!r} was not compared at size {size}. The pairs are {pairs}."
            )
        return method, size

    def _gap(self, objective: float) -> float:
        sense: Any = "minimize" if self._sign == 1 else "maximize"
        return measures.optimality_gap(objective, self.optimum, sense=sense)

    def _best_row(self) -> pd.Series:
        rows = self.table
        excess = np.maximum(rows["full_gap"] / _GOOD_GAP, rows["full_error"] / _GOOD_ERROR)
        # Methods that are equal on all rows are told apart by how they do on the K sets.
        excess = excess.round(3)
        keys = (rows["optimality_gap"].round(7), excess, rows["size"], excess.clip(lower=1))
        return rows.iloc[np.lexsort((*keys, self._loses_to_the_mean(rows["full_gap"])))[0]]

    def _loses_to_the_mean(self, gap: Any) -> Any:
        """Where hedging gains little, a gap that looks small may be more than all of that gain."""
        return gap > self._gap(self.mean_value) + AGREEMENT_TOLERANCE

    def _advice(self) -> str:
        row = self._best_row()
        choice = f"{row['method']} with {row['size']} scenario{'s' * int(row['size'] > 1)}"
        if math.isinf(row["full_gap"]):
            return (
                "No set gave a decision that is feasible in every row. Try more scenarios, or "
                "the selection method, which keeps the rows that rule a decision out."
            )
        own = np.isclose(self._gap(self.objective), row["full_gap"], rtol=1e-3, atol=1e-6)
        whose = "its decision" if own else "the decision of a typical run"
        figures = (
            f"On all rows {whose} is {percent(row['full_gap'])} from the "
            f"{self.optimum_kind} optimum, and it misjudges objectives by "
            f"{percent(row['full_error'])}."
        )
        if self._loses_to_the_mean(row["full_gap"]):
            return (
                f"The best of these is {choice}. {figures} That is worse than the mean-value "
                "decision, so try more scenarios, or solve on all rows."
            )
        if row["full_gap"] <= _GOOD_GAP and row["full_error"] <= _GOOD_ERROR:
            return f"Use {choice}. {figures}"
        return (
            f"The best of these is {choice}. {figures} To get within {percent(_GOOD_GAP)} and "
            f"{percent(_GOOD_ERROR)}, try more scenarios."
        )

    def _readable(self) -> pd.DataFrame:
        shown = self.table[["method", "size"]].copy()
        shares = ["stability", "out_of_sample_gap", "optimality_gap", "full_error", "full_gap"]
        for name in shares + ["infeasible"] * bool(self.table["infeasible"].any()):
            shown[name] = self.table[name].map(percent)
        shown.insert(5, "tau", self.table["tau"].map("{:.3f}".format))
        return shown

    def _cost_facts(self) -> dict[str, str]:
        choice = self._choices[self.recommended]
        name = f"mean {'cost' if self._sign == 1 else 'objective'} on all {len(self._data):,} rows"
        if choice.decision is None:
            return {"decision": "none: the recommended set is infeasible or unbounded"}
        if math.isinf(choice.objective):
            return {name: "infeasible in some row"}
        facts = {name: number(choice.objective)}
        if math.isfinite(choice.margin):
            ends = (number(choice.objective + way * choice.margin) for way in (-1, 1))
            facts["95% interval"] = " to ".join(ends)
        return facts | {
            f"gap to the {self.optimum_kind} optimum": percent(self._gap(self.objective))
        }

    def _opening(self) -> dict[str, str]:
        return decision_facts(self.decision or {}) | self._cost_facts()

    def _facts(self) -> dict[str, str]:
        def worded(value: float, infinite: str) -> str:
            return "not computed" if math.isnan(value) else number(value).replace("inf", infinite)

        mean_value = "infeasible in some row" if math.isinf(self.mean_value) else None
        return {
            f"optimum on all rows ({self.optimum_kind})": number(self.optimum),
            "mean-value decision": mean_value or worded(self.mean_value, ""),
            "value of the stochastic solution (VSS)": worded(self.vss, "infinite"),
            "value of perfect information (EVPI)": worded(self.evpi, "infinite"),
        }

    def __repr__(self) -> str:
        table = self._readable().to_string(index=False)
        decision = f"Recommended decision\n{aligned(self._opening())}"
        return f"{decision}\n{super().__repr__()}\n\n{table}\n\n{self._advice()}"

    def _repr_html_(self) -> str:
        table = self._readable().to_html(index=False)
        facts = pd.Series(self._opening())
        decision = facts.to_frame("Recommended decision").to_html()
        return f"{decision}{super()._repr_html_()}{table}<p>{escape(self._advice())}</p>"
