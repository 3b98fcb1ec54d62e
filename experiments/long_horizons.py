"""SDDP against exact optima, published values and other ways to plan, on unseen paths.

python -m experiments.long_horizons [PART ...] [--wind HOURLY.csv] [--brazil FOLDER]

The parts are exact, few, integers, published, real and growth. HOURLY.csv has a time and a wind
farm's `actual` output in MW. FOLDER is described in brazil.py.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import scengen_pyomo as sg
from models import wind_battery
from scengen_pyomo.algorithms.sddp.processes import Process
from scengen_pyomo.algorithms.sddp.rivals import look_ahead_size
from scengen_pyomo.policies.look_ahead import LookAhead
from scengen_pyomo.program.stochastic_program import StochasticProgram

from . import brazil, storage, tree_peers
from .printing import markdown
from .published_multistage import INSTANCES

TIME_LIMIT = 30
UNSEEN = {"reservoir": 300, "battery": 400, "stock": 120}
Record = dict[str, Any]


def cpu_seconds() -> float:
    """With those of worker processes that have ended."""
    return sum(os.times()[:4])


def sddp(problem: sg.Problem, known: pd.DataFrame) -> Any:
    return sg.solve(problem, known, "sddp", time_limit=TIME_LIMIT).policy


def mean_path(problem: sg.Problem, known: pd.DataFrame) -> Any:
    return tree_peers.mean_path(known, [], [])


def tree(problem: sg.Problem, known: pd.DataFrame) -> Any:
    """It branches in the first three stages."""
    stages = sum(map(bool, problem._steps(known)))
    return sg.generate(known, (4, 3, 3, *[1] * stages)[:stages], problem=problem)


def two_stages(problem: sg.Problem, known: pd.DataFrame) -> Any:
    """The rolling look-ahead. Its futures come from the same fitted process as SDDP's."""
    process = Process.of(problem, sg.ScenarioSet(known), sg.SDDP())
    size = look_ahead_size(StochasticProgram.of(problem, known), process.rng("futures"))
    lattice = process.lattice([[] for _ in process.steps])
    return LookAhead(problem, None, process.reference, False, None, lattice, *size)


def excess(case: storage.Case, policy: Any, count: int, seed: int = 0) -> np.ndarray:
    """By unseen path, the cost above the optimal policy's, in % of the optimum."""
    paths = case.chain.draw(count, 1_000 + seed)
    costs = case.sign * sg.simulate(case.problem, policy, case.table(paths)).values
    return 100 * (costs - case.optimal_costs(paths)) / abs(case.optimum)


def _solved(
    case: storage.Case, rows: int, seed: int, count: int, limit: float = TIME_LIMIT
) -> Record:
    known, started = case.table(case.chain.draw(rows, seed)), cpu_seconds()
    solution: Any = sg.solve(case.problem, known, "sddp", time_limit=limit)
    seconds, found = cpu_seconds() - started, excess(case, solution.policy, count, seed)
    return {
        "SDDP": found.mean(),
        "±": 2 * found.std() / np.sqrt(count),
        "mean path": excess(case, mean_path(case.problem, known), count // 4, seed).mean(),
        "bound": 100 * (case.sign * solution.bound - case.optimum) / abs(case.optimum),
        "CPU s": seconds,
        "status": f"{solution.status}, {solution.policy._KIND}",
    }


def exact(_: Any) -> Iterator[Record]:
    for process in storage.PROCESSES:
        for model, make in storage.CASES.items():
            yield {"model": model, "process": process} | _solved(
                make(process), 300, 0, UNSEEN[model]
            )


def few(_: Any) -> Iterator[Record]:
    for seed in range(2):
        for model, make in storage.CASES.items():
            case = make("autoregressive")
            yield {"model": model, "history": seed} | _solved(case, 15, seed, UNSEEN[model])


def integers(_: Any) -> Iterator[Record]:
    for set_up in (10, 100):
        case = storage.stock_case("autoregressive", 12, set_up)
        yield {"set-up": set_up} | _solved(case, 300, 0, 60, 2 * TIME_LIMIT)


def published(arguments: Any) -> Iterator[Record]:
    more = {"Brazil, 3 months": lambda: brazil.three_months(arguments.brazil)}
    for name, make in (INSTANCES | (more if arguments.brazil else {})).items():
        one, started = make(), cpu_seconds()
        solution = sg.solve(one.problem, one.table, one.method)
        values = {"published": one.value, "bound": solution.bound, "policy": solution.objective}
        shown = {key: f"{value:,.8g}" for key, value in values.items()}
        yield {"instance": name, **shown, "CPU s": cpu_seconds() - started}


def real(arguments: Any) -> Iterator[Record]:
    if arguments.wind:
        days = sg.fold(sg.read_table(arguments.wind), "day").filter(like="actual[").dropna()
        yield from _against(
            "wind", wind_battery.problem, days, np.array_split(days.index, 4), -1, 7
        )
    if arguments.brazil:
        years = brazil.years(arguments.brazil)
        yield from _against(
            "Brazil", brazil.problem(arguments.brazil, 12), years, [years.index[3::4]], 1, 1
        )


def _against(
    name: str, problem: sg.Problem, table: pd.DataFrame, folds: Any, sign: int, block: int
) -> Iterator[Record]:
    """Each method on the held-out rows. The margins are from blocks of consecutive rows."""
    ours = None
    for method in (sddp, two_stages, tree, mean_path):
        policies = [method(problem, table.drop(held)) for held in folds]
        found = (
            sg.simulate(problem, p, table.loc[held])
            for p, held in zip(policies, folds, strict=True)
        )
        values = np.concatenate([one.values for one in found])
        ours = values if ours is None else ours
        worse = pd.Series(100 * sign * (values - ours) / abs(ours.mean()))
        margin = 2 * worse.groupby(worse.index // block).mean().sem()
        facts = {"mean": values.mean(), "% worse than SDDP": worse.mean(), "±": margin}
        yield {"data": name, "method": method.__name__.replace("_", " "), **facts}


def growth(_: Any) -> Iterator[Record]:
    """The same passes on a horizon ten times as long. Run it on one core, so that nothing forks."""
    for periods in (12, 120):
        case = storage.stock_case("autoregressive", periods)
        known, process = case.table(case.chain.draw(100, 0)), psutil.Process()
        started, wall, before = cpu_seconds(), time.monotonic(), process.memory_info().rss
        # A gap this wide is met at once, so both stop after the fewest rounds.
        history: Any = sg.solve(case.problem, known, "sddp", gap=1e9).history
        busy = (cpu_seconds() - started) / (time.monotonic() - wall)
        first, last = history.iloc[0], history.iloc[-1]
        yield {
            "stages": periods,
            "iterations": int(last["iteration"]),
            "set-up, CPU s": busy * first["seconds"],
            "CPU s an iteration": busy * (last["seconds"] - first["seconds"]) / last["iteration"],
            "MB": (_peak_bytes() - before) / 1e6,
        }


def _peak_bytes() -> int:
    import resource

    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


PARTS: dict[str, Callable[[Any], Iterator[Record]]] = {
    part.__name__: part for part in (growth, exact, few, integers, published, real)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--wind", type=Path)
    parser.add_argument("--brazil", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    for name in arguments.parts or PARTS:
        print(f"\n{name}\n")
        for index, record in enumerate(PARTS[name](arguments)):
            lines = markdown(pd.DataFrame([record])).splitlines()
            print("\n".join(lines[-1:] if index else lines), flush=True)


if __name__ == "__main__":
    main()
