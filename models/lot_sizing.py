"""Lot sizing over three periods: `stocking.py` with a set-up cost, and in whole pallets.

The integers in every stage make a large tree's extensive form slow to solve.

    scengen solve models/lot_sizing.py models/data/demand_paths.csv -n 20,10,4 --ph --time-limit 20
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import scengen_pyomo as sg

PERIODS = [1, 2, 3]
SET_UP, MAKING, HOLDING, LOST_SALE = 25.0, 1.0, 0.5, 4.0
PALLET, MOST_PALLETS = 7, 12


def build(row: Mapping[str, Any]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.runs = pyo.Var(PERIODS, within=pyo.Binary)
    m.pallets = pyo.Var(PERIODS, within=pyo.Integers, bounds=(0, MOST_PALLETS))
    m.stock = pyo.Var(PERIODS, within=pyo.NonNegativeReals)
    m.lost = pyo.Var(PERIODS, within=pyo.NonNegativeReals)
    m.set_up = pyo.Constraint(PERIODS, rule=lambda m, t: m.pallets[t] <= MOST_PALLETS * m.runs[t])

    @m.Constraint(PERIODS)
    def balance(m: Any, t: int) -> Any:
        before = m.stock[t - 1] if t > 1 else 0
        return m.stock[t] - m.lost[t] == before + PALLET * m.pallets[t] - row["demand"][t]

    making = sum(SET_UP * m.runs[t] + MAKING * PALLET * m.pallets[t] for t in PERIODS)
    keeping = sum(HOLDING * m.stock[t] + LOST_SALE * m.lost[t] for t in PERIODS)
    m.cost = pyo.Objective(expr=making + keeping)
    return m


problem = sg.Problem(
    build,
    first_stage=["runs[1]", "pallets[1]"],
    later_stages=[
        sg.Stage(["demand[1]"], ["stock[1]", "lost[1]", "runs[2]", "pallets[2]"]),
        sg.Stage(["demand[2]"], ["stock[2]", "lost[2]", "runs[3]", "pallets[3]"]),
    ],
)
