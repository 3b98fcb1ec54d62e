"""Brazil's four regions (Shapiro, Tekaya, da Costa and Soares, 2013), from a folder of its files.

They are doc/source/examples/hydro_thermal/data in github.com/lingquant/msppy.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg

from .published_multistage import Instance

REGIONS, HUB = range(4), 4
DISCOUNT, SPILLING = 0.9906, 0.001
# January's inflows in msppy's published run.
FIRST_INFLOWS = (39717.564, 6632.5141, 15897.183, 2525.2938)
PUBLISHED = 782_309.19
_KINDS = ("level", "spill", "hydro", "thermal", "deficit", "line")


def years(folder: Path) -> pd.DataFrame:
    """A row for each year that is whole, with the columns inflow[month,region]."""
    files = [pd.read_csv(folder / f"hist_{r}.csv", sep=";", index_col=0) for r in REGIONS]
    columns = {f"inflow[{t},{r}]": files[r].iloc[:, t] for t in range(12) for r in REGIONS}
    return pd.DataFrame(columns).dropna().reset_index(drop=True)


def problem(folder: Path, months: int) -> sg.Problem:
    """Each month's inflows are seen, and then its load is met."""

    def read(name: str) -> Any:
        return pd.read_csv(folder / f"{name}.csv", index_col=0).to_numpy().tolist()

    lakes, load, tiers, lines, tolls = map(
        read, ("hydro", "demand", "deficit", "exchange", "exchange_cost")
    )
    plants = {(r, k): plant for r in REGIONS for k, plant in enumerate(read(f"thermal_{r}"))}
    links = [(a, b) for a in range(HUB + 1) for b in range(HUB + 1) if lines[a][b]]
    times, depths = range(months), range(len(tiers))

    def build(year: Mapping[str, Any]) -> pyo.ConcreteModel:
        m, inflow = pyo.ConcreteModel(), year["inflow"]
        m.level = pyo.Var(times, REGIONS, bounds=lambda m, t, r: (0, lakes[r][0]))
        m.spill = pyo.Var(times, REGIONS, within=pyo.NonNegativeReals)
        m.hydro = pyo.Var(times, REGIONS, bounds=lambda m, t, r: (0, lakes[8 + r][0]))
        m.thermal = pyo.Var(times, list(plants), bounds=lambda m, t, r, k: tuple(plants[r, k][:2]))
        m.deficit = pyo.Var(
            times, REGIONS, depths, bounds=lambda m, t, r, k: (0, load[t][r] * tiers[k][1])
        )
        m.line = pyo.Var(times, links, bounds=lambda m, t, a, b: (0, lines[a][b]))

        @m.Constraint(times, REGIONS)
        def water(m: Any, t: int, r: int) -> Any:
            before = m.level[t - 1, r] if t else lakes[r][1]
            return m.level[t, r] + m.spill[t, r] + m.hydro[t, r] == before + inflow[t, r]

        @m.Constraint(times, range(HUB + 1))
        def power(m: Any, t: int, r: int) -> Any:
            net = sum(((b == r) - (a == r)) * m.line[t, a, b] for a, b in links if r in (a, b))
            if r == HUB:
                return net == 0
            made = m.hydro[t, r] + sum(m.thermal[t, key] for key in plants if key[0] == r)
            return net + made + sum(m.deficit[t, r, k] for k in depths) == load[t][r]

        m.cost = pyo.Objective(
            expr=sum(DISCOUNT**t * SPILLING * m.spill[t, r] for t, r in m.spill)
            + sum(DISCOUNT**t * plants[r, k][2] * m.thermal[t, r, k] for t, r, k in m.thermal)
            + sum(DISCOUNT**t * tiers[k][0] * m.deficit[t, r, k] for t, r, k in m.deficit)
            + sum(DISCOUNT**t * tolls[a][b] * m.line[t, a, b] for t, a, b in m.line)
        )
        return m

    stages = [
        sg.Stage([f"inflow[{t},{r}]" for r in REGIONS], [f"{kind}[{t},*]" for kind in _KINDS])
        for t in times
    ]
    return sg.Problem(build, [], later_stages=stages)


def three_months(folder: Path) -> Instance:
    """February and March are each one of the years, independently."""
    table = years(folder).iloc[:, : 3 * len(REGIONS)].copy()
    table.iloc[:, : len(REGIONS)] = FIRST_INFLOWS
    return Instance(problem(folder, 3), table, PUBLISHED, 10, sg.SDDP(process="independent"))
