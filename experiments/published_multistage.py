"""Multistage problems with published optima, each as a model of its whole horizon.

The numbers are those of the examples that SDDP.jl tests itself on (github.com/odow/SDDP.jl).
Air conditioning and asset management come from Birge and Louveaux (1997).
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg

Row = Mapping[str, Any]
# A stage's outcomes, each with its probability.
Outcomes = Sequence[tuple[Mapping[str, float], float]]


@dataclass(frozen=True)
class Instance:
    problem: sg.Problem
    table: pd.DataFrame
    value: float
    tolerance: float
    method: Any = "sddp"


def _equally(name: str, values: Any) -> Outcomes:
    return [({name: value}, 1 / len(values)) for value in values]


def _tree(stages: Sequence[Outcomes]) -> pd.DataFrame:
    """Every combination of the stages' outcomes."""
    rows = [
        {name: value for cells, _ in path for name, value in cells.items()}
        | {"probability": math.prod(chance for _, chance in path)}
        for path in itertools.product(*stages)
    ]
    return pd.DataFrame(rows)


def _positive(*sets: Any, most: float | None = None) -> Any:
    return pyo.Var(*sets, bounds=(0, most))


def air_conditioning() -> Instance:
    def build(row: Row) -> Any:
        m, months, demand = pyo.ConcreteModel(), [1, 2, 3], {1: 100, **row["demand"]}
        m.make = pyo.Var(months, within=pyo.Integers, bounds=(0, 200))
        m.overtime = pyo.Var(months, within=pyo.NonNegativeIntegers)
        m.store = pyo.Var(months, within=pyo.Integers, bounds=(0, 100))

        @m.Constraint(months)
        def balance(m: Any, t: int) -> Any:
            before = m.store[t - 1] if t > 1 else 0
            return m.store[t] == before + m.make[t] + m.overtime[t] - demand[t]

        costs = (100 * m.make[t] + 300 * m.overtime[t] + 50 * m.store[t] for t in months)
        m.cost = pyo.Objective(expr=sum(costs))
        return m

    first, second = ([f"{name}[{t}]" for name in ("make", "overtime", "store")] for t in (1, 2))
    problem = sg.Problem(build, first, later_stages=[sg.Stage(["demand[2]"], second)])
    return Instance(
        problem, _tree([_equally(f"demand[{t}]", [100, 300]) for t in (2, 3)]), 62_500, 1e-3
    )


def quickstart() -> Instance:
    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.buy, m.sell = _positive(), _positive(most=row["demand"])
        m.have = pyo.Constraint(expr=m.sell <= m.buy)
        m.cost = pyo.Objective(expr=m.buy - 2 * m.sell)
        return m

    return Instance(sg.Problem(build, ["buy"]), _tree([_equally("demand", [2, 3])]), -2, 1e-6)


def hydro_thermal() -> Instance:
    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.lake, m.water, m.fuel = _positive([1, 2], most=8), _positive([1, 2]), _positive([1, 2])
        m.first = pyo.Constraint(expr=m.lake[1] + m.water[1] <= 6)
        m.second = pyo.Constraint(expr=m.lake[2] + m.water[2] <= m.lake[1] + row["rain"])
        m.meet = pyo.Constraint([1, 2], rule=lambda m, t: m.water[t] + m.fuel[t] >= 6)
        m.cost = pyo.Objective(expr=5 * sum(m.fuel.values()))
        return m

    problem = sg.Problem(build, ["lake[1]", "water[1]", "fuel[1]"])
    return Instance(problem, _tree([_equally("rain", [2, 10])]), 10, 1e-6)


def production() -> Instance:
    def build(row: Row) -> Any:
        m, costs, prices = pyo.ConcreteModel(), [0.2, 0.7], [2.33, 2.54]
        m.make, m.sell = _positive([1, 2], [0, 1]), _positive([2, 3], [0, 1])
        m.made = pyo.Constraint(
            [2, 3], [0, 1], rule=lambda m, t, g: m.sell[t, g] <= m.make[t - 1, g]
        )
        m.market = pyo.Constraint([2, 3], rule=lambda m, t: sum(m.sell[t, :]) <= row["demand"][t])
        m.cost = pyo.Objective(
            expr=sum(costs[g] * m.make[t, g] - prices[g] * m.sell[t + 1, g] for t, g in m.make)
        )
        return m

    second = sg.Stage(["demand[2]"], ["sell[2,*]", "make[2,*]"])
    table = _tree([_equally(f"demand[{t}]", [2, 10]) for t in (2, 3)])
    return Instance(sg.Problem(build, ["make[1,*]"], later_stages=[second]), table, -23.96, 0.01)


def _stocks(
    count: int, direction: int, outcomes: Sequence[Any], value: float, tolerance: float
) -> Instance:
    """Each level gains `direction` times its noise less its control."""
    times, stocks = range(1, 6), range(count)

    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.level, m.control = _positive(times, stocks, most=1), _positive(times, stocks, most=0.5)

        @m.Constraint(times, stocks)
        def balance(m: Any, t: int, k: int) -> Any:
            before = m.level[t - 1, k] if t > 1 else 0.5
            return m.level[t, k] == before + direction * (row["noise"][t, k] - m.control[t, k])

        m.cost = pyo.Objective(
            expr=sum((math.sin(3 * t) - 1) * m.control[t, k] for t, k in m.control)
        )
        return m

    sees = {t: [f"noise[{t},{k}]" for k in stocks] for t in times}
    stages = [sg.Stage(sees[t], [f"level[{t},*]", f"control[{t},*]"]) for t in times]
    table = pd.concat([pd.DataFrame(outcomes, columns=sees[t]) for t in times], axis=1)
    problem = sg.Problem(build, [], later_stages=stages)
    return Instance(problem, table, value, tolerance, sg.SDDP(process="independent"))


def stock() -> Instance:
    return _stocks(1, 1, list(np.arange(10) / 30), -1.471, 0.001)


def three_stocks() -> Instance:
    return _stocks(3, -1, list(itertools.product([0, 0.15, 0.3], repeat=3)), -4.349, 0.01)


def capacity() -> Instance:
    building, running = [16, 5, 32, 2], [25, 80, 6.5, 160]
    lasting, plants, blocks = np.array([8760, 7000, 1500]) / 8760, range(4), range(3)

    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.new, m.run, m.slack = (
            _positive([1, 2], plants),
            _positive([2, 3], plants, blocks),
            _positive([2, 3]),
        )

        @m.Constraint([2, 3], plants)
        def built(m: Any, t: int, p: int) -> Any:
            return sum(m.run[t, p, :]) <= sum(m.new[before, p] for before in range(1, t))

        @m.Constraint([2, 3], blocks)
        def meet(m: Any, t: int, b: int) -> Any:
            return sum(m.run[t, :, b]) + m.slack[t] >= row["load"][t, b]

        m.cost = pyo.Objective(
            expr=sum(building[p] * m.new[t, p] for t, p in m.new)
            + sum(running[p] * lasting[b] * m.run[t, p, b] for t, p, b in m.run)
            + 100_000 * sum(m.slack.values())
        )
        return m

    loads = {(3919, 3410, 2986): 0.9, (7086, 1918, 2165): 0.1}
    stages = [
        [({f"load[{t},{b}]": load[b] for b in blocks}, chance) for load, chance in loads.items()]
        for t in (2, 3)
    ]
    second = sg.Stage([f"load[2,{b}]" for b in blocks], ["new[2,*]", "run[2,*,*]", "slack[2]"])
    problem = sg.Problem(build, ["new[1,*]"], later_stages=[second])
    return Instance(problem, _tree(stages), 406_712.49, 0.1)


def asset_management() -> Instance:
    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.hold, m.above, m.below = _positive([0, 1, 2], [0, 1]), _positive(), _positive()
        worth = {t: sum(row["gain"][t, k] * m.hold[t - 1, k] for k in (0, 1)) for t in (1, 2, 3)}
        m.split = pyo.Constraint([0, 1, 2], rule=lambda m, t: sum(m.hold[t, :]) == worth.get(t, 55))
        m.goal = pyo.Constraint(expr=worth[3] - m.above + m.below == 80)
        m.cost = pyo.Objective(expr=4 * m.below - m.above)
        return m

    gains = [(1.25, 1.14), (1.06, 1.12)]
    table = _tree(
        [[({f"gain[{t},0]": a, f"gain[{t},1]": b}, 0.5) for a, b in gains] for t in (1, 2, 3)]
    )
    stages = [sg.Stage([f"gain[{t},0]", f"gain[{t},1]"], [f"hold[{t},*]"]) for t in (1, 2)]
    return Instance(sg.Problem(build, ["hold[0,*]"], later_stages=stages), table, 1.514, 1e-4)


def hydro_valley(rain: bool, prices: bool) -> Instance:
    times, lakes, flows, powers = [1, 2, 3], [0, 1], [50, 60, 70], [55, 65, 70]

    def build(row: Row) -> Any:
        m, price = pyo.ConcreteModel(), {1: 1, **row["price"]}
        m.level, m.spill = _positive(times, lakes, most=200), _positive(times, lakes)
        m.inflow = pyo.Var(times, lakes, bounds=lambda m, t, k: (0, row["rain"].get((t, k), 0)))
        m.mix = _positive(times, lakes, range(3))
        m.turbine = pyo.Constraint(times, lakes, rule=lambda m, t, k: sum(m.mix[t, k, :]) <= 1)

        def leaving(t: int, k: int) -> Any:
            return m.spill[t, k] + sum(flows[j] * m.mix[t, k, j] for j in range(3))

        @m.Constraint(times, lakes)
        def water(m: Any, t: int, k: int) -> Any:
            arriving = m.inflow[t, k] + (leaving(t, 0) if k else 0)
            return m.level[t, k] == (m.level[t - 1, k] if t > 1 else 200) + arriving - leaving(t, k)

        sales = sum(price[t] * powers[j] * m.mix[t, k, j] for t, k, j in m.mix)
        m.profit = pyo.Objective(expr=sales - 1_000 * sum(m.spill.values()), sense=pyo.maximize)
        return m

    falls = [(0, 0), (20, 0), (50, 20)] if rain else [(0, 0)]
    chain = {(2, 3): 0.36, (2, 4): 0.24, (1, 3): 0.12, (1, 4): 0.28} if prices else {(2, 3): 1.0}
    parts = [
        [({f"rain[{t},0]": a, f"rain[{t},1]": b}, 1 / len(falls)) for a, b in falls] for t in (2, 3)
    ]
    parts.append([({"price[2]": a, "price[3]": b}, chance) for (a, b), chance in chain.items()])
    first, second = (
        [f"level[{t},*]", f"spill[{t},*]", f"inflow[{t},*]", f"mix[{t},*,*]"] for t in (1, 2)
    )
    stage = sg.Stage(["rain[2,0]", "rain[2,1]", "price[2]"], second)
    value, tolerance = [[(835.0, 0.01), (851.8, 0.01)], [(838.33, 0.01), (855.0, 1.0)]][rain][
        prices
    ]
    return Instance(sg.Problem(build, first, later_stages=[stage]), _tree(parts), value, tolerance)


def random_walk_price() -> Instance:
    times = [1, 2, 3]

    def build(row: Row) -> Any:
        m = pyo.ConcreteModel()
        m.stock, m.sell = _positive(times), _positive(times, most=1)

        @m.Constraint(times)
        def balance(m: Any, t: int) -> Any:
            return m.stock[t] == (m.stock[t - 1] if t > 1 else 2) + row["gain"][t] - m.sell[t]

        m.profit = pyo.Objective(
            expr=sum(row["price"][t] * m.sell[t] for t in times), sense=pyo.maximize
        )
        return m

    moves, gains = [-0.25, -0.125, 0.125, 0.25], np.arange(11) / 20
    table = _tree(
        [
            _equally(f"{name}[{t}]", own)
            for t in times
            for name, own in (("price", moves), ("gain", gains))
        ]
    )
    prices = [f"price[{t}]" for t in times]
    table[prices] = 1.5 + table[prices].cumsum(axis=1)
    stages = [sg.Stage([f"price[{t}]", f"gain[{t}]"], [f"stock[{t}]", f"sell[{t}]"]) for t in times]
    return Instance(sg.Problem(build, [], later_stages=stages), table, 4.04, 0.05)


INSTANCES: dict[str, Callable[[], Instance]] = {
    "air conditioning": air_conditioning,
    "FAST quickstart": quickstart,
    "FAST hydro-thermal": hydro_thermal,
    "FAST production": production,
    "stock": stock,
    "three stocks": three_stocks,
    "capacity": capacity,
    "asset management": asset_management,
    "hydro valley": lambda: hydro_valley(False, False),
    "hydro valley, rain": lambda: hydro_valley(True, False),
    "hydro valley, prices": lambda: hydro_valley(False, True),
    "hydro valley, both": lambda: hydro_valley(True, True),
    "random-walk price": random_walk_price,
}
