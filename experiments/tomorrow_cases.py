"""The dated tables of the study of conditioning, and the decision that is made on each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import staffing, standby, wind_offer
from scengen_pyomo.data.families import expanded
from scengen_pyomo.data.table import Table
from scengen_pyomo.evaluation.walk_forward import Decider
from scengen_pyomo.program.stochastic_program import StochasticProgram

OWN = Path(__file__).parents[1] / "models" / "data"
KEPT_ASIDE = ("bakery", "cancelled flights", "slow sellers", "hotel bookings", "departures")
_STORES_APART = 18  # AutoARIMA takes too long for all of the bakery's 35 stores.
_SLOW_SELLERS = slice(1000, 1010)  # By rank in sales. Each sells on about two days in five.
_AGENTS = slice(3, 11)  # By rank in bookings. The first three book nearly every day.
_MONTHS = 240


@dataclass(frozen=True, eq=False)
class Case:
    """Without a `problem`, each uncertain column is a newsvendor, which a quantile solves."""

    frame: pd.DataFrame  # In time order, with its dates in `date`.
    known: list[Any]
    problem: sg.Problem | None = None
    too_few: Any = 3.0
    too_many: Any = 1.0
    holidays: str | None = None

    @property
    def uncertain(self) -> list[Any]:
        return [name for name in self.frame if name not in ("date", *self.known)]

    def regret(self, table: Table, row: int) -> float:
        """The cost above foresight, in that row, of the best decision on the whole table."""
        came = self.frame.iloc[[row]]
        if self.problem is not None:
            decider = Decider(
                StochasticProgram.of(self.problem, table.frame), None, sg.Copula(), None, 0
            )
            costs = decider.evaluated([decider.on_scenarios(table)], came)
            return float(costs[0] - costs[1])
        values, actual = (part[self.uncertain].to_numpy(float) for part in (table.frame, came))
        level = np.mean(self.too_few / (self.too_few + self.too_many))
        stock = np.quantile(values, level, axis=0, weights=table.weights, method="inverted_cdf")
        return float(
            np.maximum(self.too_few * (actual - stock), self.too_many * (stock - actual)).sum()
        )

    def with_noise(self, seed: int) -> Case:
        """The outcomes dealt to other rows, so that the dates and known columns tell nothing."""
        order = np.random.default_rng(seed).permutation(len(self.frame))
        dealt = {name: self.frame[name].to_numpy()[order] for name in self.uncertain}
        return replace(self, frame=self.frame.assign(**dealt), problem=None)


def own_cases() -> dict[str, Case]:
    weather = ["low_temperature", "wind", "rain", "sky"]
    delays = pd.read_csv(OWN / "weather_and_delays.csv")
    cancelled = pd.read_csv(OWN / "cancelled_flights.csv")
    return {
        "delays": Case(delays, weather, staffing.problem, holidays="US"),
        "cancelled flights": Case(cancelled, [], standby.problem, holidays="US"),
    }


def outside_cases(folder: Path) -> dict[str, Case]:
    """Those whose file is in the folder."""
    readers = {
        "restaurant": ("restaurant_days.csv", _restaurant),
        "bike rentals": ("bike_rentals.csv", _bikes),
        "wind": ("wind_hourly.csv", _wind),
        "bakery": ("bakery_sales.csv.gz", _bakery),
        "slow sellers": ("transactions.parquet", _slow_sellers),
        "hotel bookings": ("hotel_rates.csv", _hotel),
        "departures": ("departures.csv", _departures),
    }
    paths = {name: folder / file for name, (file, _) in readers.items()}
    return {name: readers[name][1](path) for name, path in paths.items() if path.exists()}


def _restaurant(path: Path) -> Case:
    weather = ["wind", "clouds", "rain", "sunshine", "temperature"]
    return Case(pd.read_csv(path), ["is_holiday", "is_closed", *weather], holidays="DE-BW")


def _bikes(path: Path) -> Case:
    known = ["holiday", "workday", "weathersit", "tempC", "hum", "windspd"]
    frame = pd.read_csv(path).rename(columns={"dteday": "date"})
    return Case(frame[["date", *known, "casual", "reg"]], known, holidays="US")


def _wind(path: Path) -> Case:
    """The offer of models/wind_offer.py without its battery, which is a newsvendor an hour."""
    days, prices = sg.fold(path, "day"), np.array(wind_offer.PRICE)
    too_few, too_many = 1 - wind_offer.SURPLUS_FACTOR, wind_offer.SHORT_FACTOR - 1
    return Case(days, expanded(["forecast"], days), None, too_few * prices, too_many * prices)


def _bakery(path: Path) -> Case:
    long = pd.read_csv(path)
    long = long[long["store"].isin(np.unique(long["store"])[::_STORES_APART])]
    sales = long.pivot(index="date", columns=["store", "product"], values="demand")
    sales.columns = [f"demand[{store},{product}]" for store, product in sales.columns]
    known = long.drop(columns=["store", "product", "demand"]).groupby("date").mean()
    return Case(known.join(sales).reset_index(), known.columns.tolist(), holidays="DE")


def _slow_sellers(path: Path) -> Case:
    """Sparse counts: the daily sales of ten of a grocer's products."""
    lines = pd.read_parquet(path)
    lines = lines[lines["transaction_timestamp"].dt.year == 2017]
    days = lines["transaction_timestamp"].dt.normalize()
    sales = daily(days, lines["product_id"], lines["quantity"], _SLOW_SELLERS)
    return Case(sales, [], holidays="US")


def _hotel(path: Path) -> Case:
    """Lumpy counts: the nights that each of eight agents booked, by day of arrival."""
    stays = pd.read_csv(path, parse_dates=["arrival_date"])
    nights = stays["stays_in_weekend_nights"] + stays["stays_in_week_nights"]
    return Case(daily(stays["arrival_date"], stays["agent"], nights, _AGENTS), [], holidays="PT")


def daily(days: pd.Series, items: pd.Series, amounts: pd.Series, ranks: slice) -> pd.DataFrame:
    """The daily totals of the items that have these ranks in their number of lines."""
    chosen = items.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    kept = items.isin(chosen.index[ranks])
    totals = amounts[kept].groupby([days[kept], items[kept]]).sum().unstack(fill_value=0)
    totals = totals.reindex(pd.date_range(days.min(), days.max(), name="date"), fill_value=0)
    totals.columns = [f"demand[{number}]" for number in range(totals.shape[1])]
    return totals.reset_index()


def _departures(path: Path) -> Case:
    """Monthly: five kinds of departure from Australia. The file starts in January 1976."""
    frame = pd.read_csv(path)[["permanent", "reslong", "vislong", "resshort", "visshort"]]
    frame.insert(0, "date", pd.date_range("1976-01-01", periods=len(frame), freq="MS"))
    return Case(frame.dropna().tail(_MONTHS).reset_index(drop=True), [])
