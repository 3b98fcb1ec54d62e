"""Seeded results of the example models, to show what a change of the code moves.

    python -m experiments.seeded_results            # compares with seeded_results.json
    python -m experiments.seeded_results --store    # replaces that file

Another processor or solver version may steer a search differently, so this is not a test. Store the
results before a change, and compare after it on the same machine.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import scengen_pyomo as sg
from models import farmer, knapsack, server_location, staffing, standby, stocking

STORED = Path(__file__).with_suffix(".json")
DATA = Path(__file__).parents[1] / "models" / "data"
RISK = sg.CVaR(1, 0.8)
Results = Iterator[tuple[str, Any]]


def two_stages(name: str, problem: sg.Problem, data: Any) -> Results:
    size = min(8, len(data))
    for method in ("sampling", "copula", "copula-classic", "annealing", "selection"):
        scenarios = sg.generate(data, size, method, problem=problem)
        solution = sg.solve(problem, scenarios)
        mean = sg.evaluate(problem, solution.decision, data).mean
        yield f"{name}, {method}", [solution.objective, mean]
    algorithms: dict[str, Any] = {"ef": "ef", "auto": "auto", "ph": sg.PH(max_iterations=8)}
    for label, algorithm in algorithms.items():
        for risk in (None, RISK):
            solution = sg.solve(problem, scenarios, algorithm, risk=risk)
            yield f"{name}, {label}, risk {bool(risk)}", [solution.objective, solution.bound]
    found = sg.compare(problem, data, [2, 3], methods=["sampling", "copula"], sets=2, pool=10)
    yield f"{name}, compare", [found.optimum, found.mean_value, found.evpi, *found.table["tau"]]


def several_stages() -> Results:
    paths = sg.read_table(DATA / "demand_paths.csv")
    for risk in (None, RISK):
        tree = sg.generate(paths, (3, 2, 2), problem=stocking.problem, risk=risk)
        for algorithm in ("ef", "ph"):
            solution = sg.solve(stocking.problem, tree, algorithm, risk=risk)
            yield f"stocking, {algorithm}, risk {bool(risk)}", [solution.objective, solution.bound]
        simulated = sg.simulate(stocking.problem, tree, paths, risk=risk)
        yield f"stocking, simulate, risk {bool(risk)}", [simulated.mean]


def all_results() -> Results:
    flights = sg.read_table(DATA / "cancelled_flights.csv", set_aside=True)
    days = sg.read_table(DATA / "weather_and_delays.csv")
    yield from two_stages("farmer", farmer.problem, sg.read_table(DATA / "farmer_yields.csv"))
    yield from two_stages("standby", standby.problem, flights)
    yield from two_stages("staffing", staffing.problem, days.drop(columns="date"))
    yield from two_stages("knapsack", knapsack.problem, knapsack.instance().history(300))
    servers = server_location.instance(sites=4, clients=8)
    yield from two_stages("server location", servers.problem(), servers.history(100))
    yield from several_stages()
    known = ["date", "low_temperature", "wind", "rain", "sky"]
    yield "staffing, backtest", sg.backtest(staffing.problem, days, known, start=340).table["mean"]
    certificate = sg.solve_to_gap(standby.problem, flights, 0.05)
    yield "standby, solve_to_gap", [len(certificate.scenarios), certificate.gap_bound]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", action="store_true")
    store = parser.parse_args().store
    warnings.simplefilter("ignore", sg.Notice)
    now = {name: [float(f"{value:.10g}") for value in values] for name, values in all_results()}
    if store:
        lines = (f" {json.dumps(name)}: {json.dumps(values)}" for name, values in now.items())
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return
    before = json.loads(STORED.read_text())
    moved = [name for name in now if not np.allclose(now[name], before[name], 1e-6, equal_nan=True)]
    for name in moved:
        print(f"{name}: {before[name]} -> {now[name]}")
    print(f"{len(moved)} of {len(now)} results moved.")


if __name__ == "__main__":
    main()
