"""A shop's order for one day, of any number of items. The costs are illustrative.

A unit that is left over is thrown away, and one that is lacking loses its margin. The history is
the till's log, with a line for each sale:

    scengen solve models/shop.py till.csv --pivot time,item --fold day --how sum -n 10
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import scengen_pyomo as sg

WASTE, LOST_SALE = 1.0, 3.0
# For items that differ, as in {"roses": (0.8, 1.5)}.
OWN_COSTS: dict[str, tuple[float, float]] = {}
NOT_ITEMS = {"date", "total"}


def build(row: Mapping[str, Any]) -> pyo.ConcreteModel:
    sold = {item: row[item] for item in row if str(item).lower() not in NOT_ITEMS}
    if unknown := OWN_COSTS.keys() - sold.keys():
        raise ValueError(f"OWN_COSTS names {sorted(unknown)}, but the items are {list(sold)}.")
    waste = {item: OWN_COSTS.get(item, (WASTE, LOST_SALE))[0] for item in sold}
    margin = {item: OWN_COSTS.get(item, (WASTE, LOST_SALE))[1] for item in sold}
    m = pyo.ConcreteModel()
    m.order = pyo.Var(list(sold), within=pyo.NonNegativeIntegers)
    m.lost = pyo.Var(list(sold), within=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(list(sold), rule=lambda m, i: m.order[i] + m.lost[i] >= sold[i])
    m.cost = pyo.Objective(
        expr=sum(
            waste[i] * (m.order[i] + m.lost[i] - sold[i]) + margin[i] * m.lost[i] for i in sold
        )
    )
    return m


problem = sg.Problem(build, first_stage=["order"])
