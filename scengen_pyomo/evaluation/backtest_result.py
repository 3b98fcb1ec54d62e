"""The result of `backtest`."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..data.blocks import margin_of_error
from ..data.families import families
from ..data.table import require_column
from ..forecasting.dates import worded
from ..model.stages import listed
from ..support.display import Summary, number, percent
from ..support.errors import ScengenError, check_choice
from ..support.threads import cached_property
from ..support.tolerances import OBJECTIVE_TOLERANCE
from .levels import asked

FORECASTER = "forecaster"  # The policy of the user's own forecasts, where there are any.
POLICIES = ("conditional", "point forecast", "all rows", FORECASTER, "foresight")
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_CONFIDENCE, _MOST_FANS, _MOST_LEVELS = 0.95, 6, 12


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summary):
    """The result of `backtest`: what each way of deciding cost, in the model's own sense.

    The policies are "conditional" (scenarios from `condition`), "point forecast", "all rows" (the
    past rows unweighted), any "forecaster" of your own, and "foresight" (perfect information).

    Attributes:
        values: Each policy's objective, with a row for each period. An infeasible decision has inf
            when minimising, and -inf when maximising.
        decisions: The conditional decision in each period, with that of any later stages.
        ranges: By period and uncertain column of numbers: the `actual` value, the conditioned
            table's quantiles, and its weight `below` that value and `equal` to it.
        settings: The arguments that reproduce this, as text.
        states: With `carry`, each policy's carried columns at the start of each period.
        averages: With `on_average`, by constraint and policy: the level `reached` over the periods,
            its 95% interval (`low`, `high`), what was asked for (`at least`, `at most`), and
            whether that is `met`.
    """

    values: pd.DataFrame
    decisions: pd.DataFrame
    ranges: pd.DataFrame
    settings: dict[str, str]
    states: pd.DataFrame | None = None
    averages: pd.DataFrame | None = None
    _sign: int = field(kw_only=True)
    _weights: np.ndarray = field(kw_only=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A summary with a row for each policy.

        It has the policy's `mean`, its `regret` against perfect information, what the conditional
        decisions gain on it in a period (`saving`), that gain's 95% interval (`low`, `high`), and
        the number of `infeasible` periods. A difference leaves out the periods in which either side
        is infeasible.
        """
        costs, rows = self._sign * self.values, {}
        for name, own in costs.items():
            saving, margin = self._mean(own - costs["conditional"])
            rows[name] = {
                "mean": np.average(self.values[name], weights=self._weights),
                "regret": self._mean(own - costs["foresight"])[0],
                "saving": saving,
                "low": saving - margin,
                "high": saving + margin,
                "infeasible": int(np.isinf(own).sum()),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    @property
    def saving(self) -> float:
        """What the conditional decisions gain in a period over using all past rows unweighted."""
        return float(self.table.loc["all rows", "saving"])

    @property
    def interval(self) -> tuple[float, float]:
        """The saving's 95% interval, by blocks of periods, which allows for autocorrelation."""
        low, high = self.table.loc["all rows", ["low", "high"]]
        return float(low), float(high)

    @property
    def coverage(self) -> float:
        """The share of the values that came inside their 90% ranges, ends included."""
        seen = self.ranges.dropna()
        return float(seen["actual"].between(seen["5%"], seen["95%"]).mean())

    def plot(self, kind: str = "cost", columns: Iterable[Hashable] | Hashable = ()) -> Any:
        """Draw the backtest, as a matplotlib Figure.

        Args:
            kind: "cost" for the policies over time, "fan" for the forecast's ranges beside what
                came, or "calibration" for how often those ranges held.
            columns: The columns that "fan" shows. By default it shows the first six.
        """
        from ..report import backtest_plots

        check_choice("kind", kind, ("cost", "fan", "calibration"))
        if kind == "cost":
            return backtest_plots.costs(self.values, self._sign)
        if self.ranges.empty:
            raise ScengenError("No uncertain column holds numbers, so there is no range to draw.")
        if kind == "calibration":
            return backtest_plots.calibration(self.ranges.dropna())
        return backtest_plots.fans(self.ranges, self._fanned(listed(columns)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the report index.html, which needs no other file, with its tables and images.

        Args:
            folder: The folder to write into.
        """
        from ..report.page import write_page

        kinds = ["cost"] if self.ranges.dropna().empty else ["cost", "fan", "calibration"]
        tables = {
            "summary": self.table,
            "values": self.values,
            "decisions": self.decisions,
            "ranges": self.ranges,
        }
        if self.averages is not None:
            tables["averages"] = self.averages
        if self.states is not None:
            names = [f"{policy}: {column}" for policy, column in self.states.columns]
            tables["states"] = self.states.set_axis(names, axis=1)
        write_page(
            folder,
            "backtest.html",
            {kind: self.plot(kind) for kind in kinds},
            {name: _flat(table) for name, table in tables.items()},
            title="What would conditioning have saved?",
            advice=self._advice(),
            facts=self._facts(),
            table=self._readable().reset_index(),
            settings=self.settings,
        )

    def _mean(self, differences: pd.Series) -> tuple[float, float]:
        """And its margin of error."""
        kept = np.isfinite(differences.to_numpy())
        if not kept.any():
            return math.nan, math.nan
        values, weights = differences.to_numpy()[kept], self._weights[kept]
        weights = weights / weights.sum()
        return float(weights @ values), margin_of_error(values, weights, (1 + _CONFIDENCE) / 2)

    def _fanned(self, wanted: tuple[Hashable, ...]) -> dict[Hashable, list[Hashable]]:
        """By panel, its columns. Columns indexed by steps, such as hours, are one series."""
        names = self.ranges.index.unique("column").tolist()
        groups, panels = families(names), {}
        grouped = {name for members in groups.values() for name in members.values()}
        for name in wanted or [*groups, *(name for name in names if name not in grouped)]:
            require_column(name, [*names, *groups])
            members = groups.get(name, {None: name})  # type: ignore[arg-type]
            steps = all(isinstance(index, int) for index in members)
            if steps and len(members) > 3 and max(members) - min(members) < len(members):
                panels[name] = [members[index] for index in sorted(members)]
            else:
                panels |= {member: [member] for member in list(members.values())[:_MOST_FANS]}
        return panels if wanted else dict(list(panels.items())[:_MOST_FANS])

    def _facts(self) -> dict[str, str]:
        first, last = map(worded, self.values.index[[0, -1]])
        facts = {"periods": f"{len(self.values):,}, from {first} to {last}"}
        if self.states is not None:
            facts["carried"] = f"{self.settings['carried']}, so foresight of one period is no bound"
        if not math.isnan(self.coverage):
            facts["inside the 90% ranges"] = percent(self.coverage)
        return facts | self._level_facts()

    def _level_facts(self) -> dict[str, str]:
        """A saving means little beside a level that was missed, so each policy's is shown."""
        facts = {}
        for name, own in (
            () if self.averages is None else self.averages.groupby(level=0, sort=False)
        ):
            own = own.droplevel(0)
            limits = own["at least"].iloc[-1], own["at most"].iloc[-1]
            reached = (f"{policy} {_short(level)}" for policy, level in own["reached"][:-1].items())
            facts[f"{name} on average"] = f"{asked(limits)} asked for; {', '.join(reached)}"
        return dict(list(facts.items())[:_MOST_LEVELS])

    def _readable(self) -> pd.DataFrame:
        table = self.table
        shown = table[["mean"]].map(number)
        shown["regret"] = table["regret"].map(_short)
        rivals = table.drop(["conditional", "foresight"])
        shown["saving"] = rivals["saving"].map(_short)
        shown["95% interval"] = rivals["low"].map(_short) + " to " + rivals["high"].map(_short)
        if table["infeasible"].any():
            shown["infeasible"] = table["infeasible"]
        return shown.fillna("")

    def _advice(self) -> str:
        own = f"{self._on_forecaster()} " if FORECASTER in self.values else ""
        return own + self._on_conditioning()

    def _amount(self, policy: str) -> str:
        """The size of the saving on a policy, also as a share of its mean where that has sense."""
        saving, level = (
            abs(self.table.loc[policy, "saving"]),
            abs(self._mean(self.values[policy])[0]),
        )
        return f"{_short(saving)} a period" + (
            f" ({percent(saving / level)})" if level > saving else ""
        )

    def _on_forecaster(self) -> str:
        """Which of the user's forecaster and `condition` gave the better decisions."""
        saving, low, high = self.table.loc[FORECASTER, ["saving", "low", "high"]]
        ours, theirs = self.table.loc[["conditional", FORECASTER], "infeasible"]
        caveat = ""
        if ours or theirs:
            caveat = (
                f" That leaves out infeasible periods: {theirs:,} with your forecaster, and "
                f"{ours:,} with conditioning."
            )
        if math.isnan(saving):
            return "No period was feasible both with your forecaster and with conditioning."
        if abs(saving) <= OBJECTIVE_TOLERANCE * abs(self._mean(self.values[FORECASTER])[0]):
            return f"Your forecaster and conditioning gave equally good decisions.{caveat}"
        sides = (
            ("Conditioning", "your forecaster")
            if saving > 0
            else ("Your forecaster", "conditioning")
        )
        doubt = "" if low > 0 or high < 0 else ", which may be chance"
        return (
            f"{sides[0]} gave {'cheaper' if self._sign == 1 else 'better'} decisions than "
            f"{sides[1]}, by {self._amount(FORECASTER)}{doubt}.{caveat}"
        )

    def _on_conditioning(self) -> str:
        (low, high), failing = self.interval, self.table["infeasible"]
        caveat = ""
        if failing["conditional"] or failing["all rows"]:
            caveat = (
                f" That leaves out infeasible periods: {failing['conditional']:,} with "
                f"conditioning, and {failing['all rows']:,} with all rows. A penalised slack "
                "variable would put a price on them."
            )
        if math.isnan(self.saving):
            return f"No period was feasible both with and without conditioning.{caveat}"
        level = abs(self._mean(self.values["all rows"])[0])
        amount = self._amount("all rows")
        if abs(self.saving) <= OBJECTIVE_TOLERANCE * level:
            return f"Conditioning made no difference against no forecast (all rows).{caveat}"
        verb = "saved" if self.saving > 0 else "lost"
        doubt = "" if low > 0 or high < 0 else ", which may be chance"
        return f"Conditioning {verb} {amount} against no forecast (all rows){doubt}.{caveat}"

    def __repr__(self) -> str:
        table = self._readable().rename_axis(None).to_string()
        better = "Less" if self._sign == 1 else "More"
        key = (
            f"The mean is the objective a period. {better} is better. Regret is the distance from "
            'foresight,\nand the saving is what the scenarios ("conditional") gain on that policy.'
        )
        return f"{super().__repr__()}\n\n{table}\n{key}\n\n{self._advice()}"

    def _repr_html_(self) -> str:
        table = self._readable().rename_axis(None).to_html()
        return f"{super()._repr_html_()}{table}<p>{escape(self._advice())}</p>"


def _short(value: float) -> str:
    return number(float(f"{value:.4g}"))


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The index as columns, even where the user's name for the periods is one of ours."""
    names = [f"{name} (period)" if name in table else name for name in table.index.names]
    return table.rename_axis(names).reset_index()
