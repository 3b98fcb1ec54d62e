"""Stochastic server location (Ntaimo and Sen), with a generator of small instances.

Open sites before it is known which clients are present (columns `client1`, ...). Each present
client is served by one site, and demand over an open site's capacity costs a penalty.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg


@dataclass(frozen=True)
class ServerLocation:
    capacity: float
    penalty: float
    fixed_cost: Sequence[float]
    revenue: Sequence[Sequence[float]]  # client by site
    demand: Sequence[Sequence[float]]

    def build(self, row: Mapping[str, Any]) -> pyo.ConcreteModel:
        clients, sites = range(len(self.revenue)), range(len(self.fixed_cost))
        m = pyo.ConcreteModel()
        m.open = pyo.Var(sites, within=pyo.Binary)
        m.serve = pyo.Var(clients, sites, within=pyo.Binary)
        m.overflow = pyo.Var(sites, within=pyo.NonNegativeReals)
        m.served = pyo.Constraint(
            clients, rule=lambda m, i: sum(m.serve[i, j] for j in sites) == row[f"client{i + 1}"]
        )
        m.fits = pyo.Constraint(
            sites,
            rule=lambda m, j: (
                sum(self.demand[i][j] * m.serve[i, j] for i in clients)
                <= self.capacity * m.open[j] + m.overflow[j]
            ),
        )
        m.cost = pyo.Objective(
            expr=sum(self.fixed_cost[j] * m.open[j] + self.penalty * m.overflow[j] for j in sites)
            - sum(self.revenue[i][j] * m.serve[i, j] for i in clients for j in sites)
        )
        return m

    def problem(self) -> sg.Problem:
        return sg.Problem(self.build, ["open"])

    def history(self, rows: int, seed: int = 0) -> pd.DataFrame:
        """Clients in three regions. Those of a region tend to come on the same days."""
        rng = np.random.default_rng(seed)
        clients = np.arange(len(self.revenue))
        regional = rng.normal(size=(rows, 3))[:, clients % 3]
        busy = 0.4 * rng.normal(size=(rows, 1)) + 0.7 * regional
        present = busy + 0.6 * rng.normal(size=regional.shape) > np.linspace(
            -0.7, 0.7, len(clients)
        )
        return pd.DataFrame(present.astype(np.int64), columns=[f"client{i + 1}" for i in clients])


def instance(seed: int = 0, sites: int = 5, clients: int = 15) -> ServerLocation:
    rng = np.random.default_rng(seed)
    demand = np.repeat(rng.integers(5, 16, (clients, 1)), sites, axis=1)
    return ServerLocation(
        capacity=float(np.ceil(1.5 * demand[:, 0].sum() / sites)),
        penalty=8.0,
        fixed_cost=rng.integers(15, 36, sites).tolist(),
        revenue=rng.integers(5, 41, (clients, sites)).tolist(),
        demand=demand.tolist(),
    )


problem = instance().problem()

if __name__ == "__main__":
    print(instance().history(500).to_csv(index=False, lineterminator="\n"), end="")
