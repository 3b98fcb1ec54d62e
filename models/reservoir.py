"""A reservoir over twelve months: use the water now, or keep it for a dry spell.

Each month's inflow is seen, and then the load is met from the turbines, from two thermal plants,
or not at all. Water that is missing from the starting level at the year's end must be paid for.
The numbers are made up.

    scengen solve models/reservoir.py models/data/inflow_paths.csv --sddp
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import scengen_pyomo as sg

MONTHS = range(1, 13)
LOAD = dict(zip(MONTHS, [52, 50, 46, 42, 40, 42, 46, 48, 46, 46, 50, 54], strict=True))
CAPACITY, START, TURBINES, REFILL = 150, 70, 50, 45.0
# The most that each source gives in a month, and its price.
SOURCES = {"gas": (12, 20.0), "oil": (10, 50.0), "unserved": (None, 200.0)}


def build(year: Mapping[str, Any]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.level = pyo.Var(MONTHS, bounds=(0, CAPACITY))
    m.release = pyo.Var(MONTHS, bounds=(0, TURBINES))
    m.spill = pyo.Var(MONTHS, within=pyo.NonNegativeReals)
    m.buy = pyo.Var(MONTHS, SOURCES, bounds=lambda m, t, source: (0, SOURCES[source][0]))
    m.missing = pyo.Var(within=pyo.NonNegativeReals)

    @m.Constraint(MONTHS)
    def water(m: Any, t: int) -> Any:
        before = m.level[t - 1] if t > 1 else START
        return m.level[t] == before + year["inflow"][t] - m.release[t] - m.spill[t]

    @m.Constraint(MONTHS)
    def power(m: Any, t: int) -> Any:
        return m.release[t] + sum(m.buy[t, source] for source in SOURCES) == LOAD[t]

    m.end = pyo.Constraint(expr=m.level[12] + m.missing >= START)
    bought = sum(price * m.buy[t, source] for t in MONTHS for source, (_, price) in SOURCES.items())
    m.cost = pyo.Objective(expr=bought + REFILL * m.missing)
    return m


def _month(t: int) -> sg.Stage:
    bought = [f"buy[{t},{source}]" for source in SOURCES]
    return sg.Stage([f"inflow[{t}]"], [f"release[{t}]", f"spill[{t}]", f"level[{t}]", *bought])


# Nothing is decided before January's inflow is seen.
problem = sg.Problem(build, first_stage=[], later_stages=[_month(t) for t in MONTHS])
