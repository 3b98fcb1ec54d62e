"""The public interface as plain data, and the scenarios that the files in released/ hold."""

import dataclasses
import inspect
from importlib import import_module

import pandas as pd
from helpers import DATA, FARMER, MODELS, STANDBY

import scengen_pyomo as sg
from scengen_pyomo.cli.main import main

DRIVER_HOOKS = (
    *("inparser_adder", "kw_creator", "scenario_names_creator"),
    *("scenario_creator", "scenario_denouement"),
)


def parameters(function):
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def describe():
    driver = import_module("scengen_pyomo.driver")
    items = {name: getattr(sg, name) for name in sg.__all__ if name != "measures"}
    items |= {f"measures.{name}": getattr(sg.measures, name) for name in sg.measures.__all__}
    items |= {f"driver.{name}": getattr(driver, name) for name in DRIVER_HOOKS}
    calls, members = {}, {}
    for name, item in items.items():
        if inspect.isclass(item) and issubclass(item, Exception):
            members[name] = [base.__name__ for base in item.__mro__]
            continue
        calls[name] = parameters(item)
        if inspect.isclass(item):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            names = {*dir(item), *(field.name for field in fields)}
            members[name] = sorted(member for member in names if not member.startswith("_"))
            for member in members[name]:
                if inspect.isfunction(method := getattr(item, member, None)):
                    calls[f"{name}.{member}"] = parameters(method)
    flags = {
        name: [
            f"{spelling} {choice}".strip()
            for p in command.params
            for spelling in p.opts
            for choice in ("", *getattr(p.type, "choices", ()))
        ]
        for name, command in main.commands.items()
    }
    return {"calls": calls, "members": members, "flags": flags}


def stored_scenarios():
    columns = {
        "count": [3, 0, -12],
        "price": [0.1 + 0.2, 1e-300, 123456789.125],
        "open": [True, False, True],
        "code": ["007", "=1+1", 'say "hi", ☃'],
        "load[0]": [1.5, None, 2.5],
        "demand[north,fish]": [-99.99, 4.25, 5.5],
        "mark": ["-", "-", "-"],
        "day": ["2024-01-31", "2024-02-01", "Total"],
    }
    return sg.ScenarioSet(pd.DataFrame(columns), [0.2, 0.3, 0.5], missing="keep")


STORED_DECISION = {"ship[Köln,2]": 0.1 + 0.2, "open['a, b']": 1.0, "=total": -3e-12}

# Commands whose JSON programs read, by a name for each.
JSON_COMMANDS = {
    "solve": ("solve", *FARMER, "--auto", "--report", "acres"),
    "target": ("solve", *STANDBY, "--target-gap", "20%", "--method", "sampling"),
    "tree": ("solve", MODELS / "stocking.py", DATA / "demand_paths.csv", "-n", "2,2,2"),
    "backtest": ("backtest", *STANDBY, "--start", "362"),
}


def key_paths(value, prefix=""):
    """The keys of nested dicts, as in certificate.met."""
    if not isinstance(value, dict):
        return []
    nested = (key_paths(item, f"{prefix}{key}.") for key, item in value.items())
    return [prefix + key for key in value] + [path for paths in nested for path in paths]


def result_labels():
    """The attributes and column labels of results, which no signature shows."""
    from models import farmer, standby, stocking

    def attributes(result):
        return [name for name in dir(result) if not name.startswith("_")]

    days, paths = sg.read_table(STANDBY[1]), sg.read_table(DATA / "demand_paths.csv")
    yields = sg.ScenarioSet(FARMER[1])
    tree = sg.generate(paths, (2, 2, 2), problem=stocking.problem)
    backtest = sg.backtest(standby.problem, days, start=362)
    comparison = sg.compare(farmer.problem, FARMER[1], [1], methods=["sampling"], sets=2, pool=3)
    return {
        "condition": attributes(sg.condition(days, {"date": "2014-01-01"})),
        "creator": attributes(tree.creator(stocking.problem)),
        "later_decisions": list(sg.solve(stocking.problem, tree).later_decisions),
        "auto history": list(sg.solve(farmer.problem, yields, "auto").history),
        "ph history": list(sg.solve(farmer.problem, yields, sg.PH(max_iterations=1)).history),
        "backtest values": list(backtest.values),
        "backtest table": [*backtest.table, *backtest.table.index],
        "backtest ranges": list(backtest.ranges),
        "backtest settings": list(backtest.settings),
        "comparison table": list(comparison.table),
        "comparison settings": list(comparison.settings),
        "fit table": list(yields.fit(FARMER[1]).table),
    }
