"""An island's power supply, built by oemof.solph: how much wind, sun, diesel and storage to own.

The capacities are chosen first. Each row is then a day's dispatch, with the columns wind[0] to
wind[23], sun[0] to sun[23] and load[0] to load[23]. Prices are made up, in dollars a day.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from oemof import solph
from oemof.solph import Flow, Investment
from oemof.solph.components import GenericStorage, Sink, Source

import scengen_pyomo as sg

HOURS = range(24)
DAILY_COST = {"wind": 620, "sun": 260, "diesel": 240, "battery": 70}  # Of a MW, or a stored MWh.
FUEL, BLACKOUT = 290, 8_000  # For a MWh.
BATTERY_HOURS, EFFICIENCY = 3, 0.94


def build(day: Mapping[str, Any]) -> Any:
    wind, sun, load = ([day[name][hour] for hour in HOURS] for name in ("wind", "sun", "load"))
    owned = {name: Investment(ep_costs=cost) for name, cost in DAILY_COST.items()}
    grid = solph.Bus(label="grid")
    system = solph.EnergySystem(timeindex=pd.date_range("2025-01-01", periods=25, freq="h"))
    system.add(
        grid,
        Sink("town", inputs={grid: Flow(fix=load, nominal_capacity=1)}),
        Source("wind", outputs={grid: Flow(maximum=wind, nominal_capacity=owned["wind"])}),
        Source("sun", outputs={grid: Flow(maximum=sun, nominal_capacity=owned["sun"])}),
        Source(
            "diesel", outputs={grid: Flow(variable_costs=FUEL, nominal_capacity=owned["diesel"])}
        ),
        Source("blackout", outputs={grid: Flow(variable_costs=BLACKOUT)}),
        GenericStorage(
            "battery",
            inputs={grid: Flow(nominal_capacity=Investment())},
            outputs={grid: Flow(nominal_capacity=Investment())},
            nominal_capacity=owned["battery"],
            invest_relation_input_capacity=1 / BATTERY_HOURS,
            invest_relation_output_capacity=1 / BATTERY_HOURS,
            inflow_conversion_factor=EFFICIENCY,
            outflow_conversion_factor=EFFICIENCY,
        ),
    )
    return solph.Model(system)


# oemof.solph reads the cells' values, so it cannot be traced. But every day gives the same model,
# and its numbers are the cells themselves.
problem = sg.Problem(
    build,
    first_stage=["InvestmentFlowBlock.invest", "GenericInvestmentStorageBlock.invest"],
    compilation="learn",
)
