"""Conditioning against its peers, on days not seen.

python -m experiments.tomorrow [--data FOLDER] [--python PYTHON] [-o FOLDER]
"""

from __future__ import annotations

import argparse
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from scengen_pyomo.data.blocks import margin_of_error
from scengen_pyomo.data.table import Table
from scengen_pyomo.evaluation.walk_forward import ranges_of
from scengen_pyomo.forecasting.forecaster import RollingForecaster
from scengen_pyomo.forecasting.history import read_history
from scengen_pyomo.forecasting.holidays import read_holidays

from .printing import markdown
from .tomorrow_cases import KEPT_ASIDE, Case, outside_cases, own_cases
from .tomorrow_peers import (
    LIBRARIES,
    PEERS,
    Inputs,
    Library,
    from_statsforecast,
    joined,
    quantile_forecasts,
)

START, FITS = 0.75, 3
OURS, HOLIDAYS, TEN, NOISE = "condition", "with holidays", "10 scenarios", "noise"
_TEN_EVERY = 3
_CHRONOS_FORECASTS = 1_000  # Of one series each, for a table. Each takes a tenth of a second.


@dataclass(frozen=True)
class Setting:
    """Where results are kept, the Python that has the libraries, and how many rows to skip."""

    folder: Path
    python: Path | None = None
    every: int = 1

    def file(self, table: str, method: str, suffix: str) -> Path:
        return self.folder / f"{table}, {method}, every {self.every}{suffix}"


def schedule(case: Case) -> tuple[int, int]:
    """The first row to decide, and the rows between fits."""
    first = int(START * len(case.frame))
    return first, -(-(len(case.frame) - first) // FITS)


def decided_rows(method: str, case: Case, every: int) -> range:
    """The rows that a method decides. The slow ones skip some, and are compared on the others."""
    first = schedule(case)[0]
    if method == "Chronos-2":
        inputs = Inputs(case)
        series = 2 if inputs.forecasts.size else len(case.uncertain) + inputs.known.shape[1]
        every *= math.ceil(series * (len(case.frame) - first) / _CHRONOS_FORECASTS)
    return range(first, len(case.frame), every * (_TEN_EVERY if method == TEN else 1))


def tables_of(method: str, name: str, case: Case, setting: Setting) -> Callable[[int], Table]:
    """From a row to the weighted table that the method makes for it."""
    frame, (first, refit) = case.frame, schedule(case)
    if method in (OURS, HOLIDAYS, TEN):
        history = read_history(frame, np.ones(len(frame)), case.known, "date", None, "error")
        holidays = read_holidays(case.holidays if method == HOLIDAYS else None, history.dates)
        outlook = RollingForecaster(history, first, 1, refit, 0, holidays).forecast
        return (lambda row: _ten(outlook(row))) if method == TEN else outlook
    inputs, fits = Inputs(case), list(range(first, len(frame), refit))
    if method in PEERS:
        fitted = {learned: PEERS[method](inputs, learned) for learned in fits}
    else:
        assert setting.python is not None
        run = Library(method, setting.python, setting.file(name, method, ".npy"))
        if method in ("AutoARIMA", "AutoETS"):
            fitted = from_statsforecast(inputs, fits, run)
        else:
            rows = decided_rows(method, case, setting.every)
            quantiles = quantile_forecasts(inputs, fits, rows, run)
            fitted = {learned: joined(inputs, quantiles, learned) for learned in fits}

    def table(row: int) -> Table:
        values, weights = fitted[row - (row - first) % refit](row)
        rows = pd.DataFrame(values[weights > 0], columns=case.uncertain)
        rows = rows.assign(**frame.loc[row, case.known])
        return Table(rows, weights[weights > 0] / weights.sum())

    return table


def _ten(table: Table) -> Table:
    scenarios = sg.generate(table, 10)
    return Table(scenarios.values, scenarios.probabilities)


def walked(method: str, name: str, case: Case, setting: Setting) -> pd.DataFrame:
    """By row: the regret, and the share of its values inside the 90% ranges."""
    table_of, records = tables_of(method, name, case, setting), {}
    for row in decided_rows(method, case, setting.every):
        table, came = table_of(row), case.frame.loc[row, case.uncertain].to_numpy(float)
        ranges = ranges_of(table.frame[case.uncertain].to_numpy(float), table.weights, came)
        inside = (ranges[:, 1] <= came) & (came <= ranges[:, 5])
        records[row] = {"regret": case.regret(table, row), "inside": inside.mean()}
    return pd.DataFrame.from_dict(records, orient="index")


def on_noise(name: str, case: Case, setting: Setting) -> pd.DataFrame:
    dealt = case.with_noise(0)
    return pd.DataFrame({m: walked(m, name, dealt, setting)["regret"] for m in (OURS, "all rows")})


def summary(results: dict[str, dict[str, pd.DataFrame]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every method's regret as a share of that of all rows; and our ratios."""
    shares, ratios, margins = {}, {}, {}
    for name, found in results.items():
        regrets = pd.DataFrame({m: found[m]["regret"] for m in found if m != NOISE})
        peers = regrets.columns.drop([OURS, HOLIDAYS, TEN])
        best = _against(regrets, OURS)[peers].idxmax()
        label, noise = name + " (kept aside)" * (name in KEPT_ASIDE), found[NOISE].mean()
        shares[label] = 1 / _against(regrets, "all rows").drop(["all rows", TEN])
        ratios[label] = {
            "against the best peer": (ratio := _against(regrets, OURS)[best]),
            "with holidays": _against(regrets, HOLIDAYS)[peers].max(),
            "against all rows, on noise": noise[OURS] / noise["all rows"],
            "10 scenarios against the whole table": 1 / _against(regrets, OURS)[TEN],
        }
        apart = ((regrets[OURS] - ratio * regrets[best]) / regrets[best].mean()).dropna().to_numpy()
        margin = margin_of_error(apart, np.full(len(apart), 1 / len(apart)), 0.975)
        margins[label] = {
            "best peer": best,
            "95% margin against it": margin,
            "inside the 90% ranges": f"{found[OURS]['inside'].mean():.1%}",
            "periods": str(len(regrets)),
        }
    both = [pd.DataFrame(part).T.rename_axis("table") for part in (shares, ratios)]
    for table in both:
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return both[0], both[1].join(pd.DataFrame(margins).T).fillna("")


def _against(regrets: pd.DataFrame, method: str) -> pd.Series:
    """One method's regret over each method's, on the rows that the latter decided."""
    return regrets.notna().mul(regrets[method], axis=0).sum() / regrets.sum()


def _kept(file: Path, work: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not file.exists():
        started = sum(os.times()[:4])
        work().to_csv(file)
        print(f"{file.stem}: {sum(os.times()[:4]) - started:.0f} CPU seconds", flush=True)
    return pd.read_csv(file, index_col=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with the outside tables")
    parser.add_argument("--python", type=Path, help="one with statsforecast, lightgbm and chronos")
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    parser.add_argument("--tables", nargs="+", help="only these")
    parser.add_argument("--every", type=int, default=1, help="decide only each such day")
    parser.add_argument(
        "-o", type=Path, default=Path("tomorrow-study"), help="results found here are not redone"
    )
    flags = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    cases = own_cases() | (outside_cases(flags.data) if flags.data else {})
    if unknown := set(flags.tables or ()) - set(cases):
        parser.error(f"no table is called {unknown.pop()!r}. There are {', '.join(cases)}.")
    methods = [*PEERS, *(flags.libraries if flags.python else ()), OURS, HOLIDAYS, TEN]
    setting = Setting(flags.o, flags.python, flags.every)
    flags.o.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in sorted(flags.tables or cases, key=KEPT_ASIDE.__contains__):
        work = {m: partial(walked, m, name, cases[name], setting) for m in methods}
        work[NOISE] = partial(on_noise, name, cases[name], setting)
        results[name] = {m: _kept(setting.file(name, m, ".csv"), run) for m, run in work.items()}
    print(*(f"\n{markdown(table)}" for table in summary(results)), sep="\n")


if __name__ == "__main__":
    main()
