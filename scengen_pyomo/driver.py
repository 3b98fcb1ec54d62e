"""A model module for mpi-sppy's own driver, made from a model file and a scenario file.

python -m mpisppy.generic_cylinders --module-name scengen_pyomo.driver \\
    --model-file MODEL.py --scenario-file SCENARIOS.csv --EF --EF-solver-name highs

A tree's branching factors are read from the scenario file. --scenarios-per-bundle bundles them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .data.nodes import Nodes
from .files.reading import read_table
from .model.loading import load_problem
from .model.mpisppy.creator import Creator
from .model.problem import Problem, refuse_averages
from .model.stages import check_tree, steps_for
from .scenarios import ScenarioSet
from .support.errors import ScengenError

_MOST_PADDING = 20
# The driver asks for names without passing its configuration, so what was loaded is kept here.
_loaded: dict[str, Any] = {}


def inparser_adder(cfg: Any) -> None:
    """Add the flags --model-file, --scenario-file and --missing to the driver's.

    Args:
        cfg: The driver's configuration.
    """
    cfg.add_to_config("model_file", "a Python file that defines `problem`", str, None)
    cfg.add_to_config("scenario_file", "scenarios, as `scengen generate` saves them", str, None)
    cfg.add_to_config("missing", "`keep` allows missing cells", str, "error")
    cfg.add_to_config("num_scens", "set from the scenario file", int, None, argparse=False)
    _loaded["cfg"] = cfg


def kw_creator(cfg: Any) -> dict[str, Any]:
    """Set the number of scenarios and the branching factors. The creator takes no keywords.

    Args:
        cfg: The driver's configuration, with its flags read.
    """
    _loaded["cfg"] = cfg
    if cfg.get("num_scens") is None:
        cfg.quick_assign("num_scens", int, len(_load()[0]))
    if branching := _load()[2]:
        cfg.quick_assign("branching_factors", list, branching)
    return {}


def scenario_names_creator(num_scens: int | None, start: int | None = None) -> list[str]:
    """List the scenarios' names.

    Args:
        num_scens: How many to list, or None for all.
        start: The position of the first, counted from 0.
    """
    return _load()[0].names[start or 0 :][:num_scens]


def scenario_creator(scenario_name: str, **_: Any) -> Any:
    """Build one scenario's model, with mpi-sppy's nodes attached.

    Args:
        scenario_name: One of the names from `scenario_names_creator`.
    """
    return _load()[1](scenario_name)


def scenario_denouement(rank: int, scenario_name: str, scenario: Any) -> None:
    """Do nothing. The driver requires this hook, and its --solution-base-name writes the decision.

    Args:
        rank: The MPI rank that holds the scenario.
        scenario_name: The scenario's name.
        scenario: Its solved model.
    """


def _load() -> tuple[ScenarioSet, Any, list[int]]:
    if "scenarios" not in _loaded:
        cfg = _loaded["cfg"]
        if not (cfg.get("model_file") and cfg.get("scenario_file")):
            raise SystemExit("Error: pass --model-file MODEL.py and --scenario-file SCENARIOS.csv.")
        try:
            scenarios = ScenarioSet(read_table(cfg.scenario_file), missing=cfg.missing)
            problem, bundled = load_problem(cfg.model_file), cfg.get("scenarios_per_bundle") or 1
            _loaded["scenarios"] = _for_the_driver(problem, scenarios, bundled)
        except ScengenError as error:
            raise SystemExit(f"Error: {error}") from None
    return _loaded["scenarios"]


def _for_the_driver(
    problem: Problem, scenarios: ScenarioSet, per_bundle: int
) -> tuple[ScenarioSet, Any, list[int]]:
    """It takes only trees whose nodes have equally many children, and bundles of one size.

    So a node with too few children splits some into equal copies, which changes no optimum.
    """
    refuse_averages(problem, "mpi-sppy's driver")
    if not problem.later_stages and len(scenarios) % per_bundle == 0:
        return scenarios, scenarios.creator(problem), []
    check_tree(problem, scenarios)
    nodes = Nodes.of(scenarios.values, steps_for(problem, scenarios.values)[:-1]).with_leaves()
    branching = nodes.branching()
    branch = math.prod(branching[1:])
    if per_bundle > 1:
        if per_bundle % branch:
            raise ScengenError(
                f"A bundle must hold whole branches of the tree, and each has {branch} scenarios. "
                f"Make --scenarios-per-bundle a multiple of {branch}."
            )
        branching[0] += -branching[0] % (per_bundle // branch)
    if (count := math.prod(branching)) > _MOST_PADDING * len(scenarios):
        raise ScengenError(
            f"mpi-sppy's driver takes even trees only, and evening this one out would take "
            f"{count:,} scenarios. Use `scengen solve`, which takes any tree."
        )
    copies, shares = np.zeros(1, dtype=np.int64), np.ones(1)
    for stage, width in enumerate(branching, 1):
        parents = nodes.parents(stage)
        children = np.array([np.resize(np.flatnonzero(parents == node), width) for node in copies])
        repeats = (children[:, :, None] == children[:, None, :]).sum(axis=2)
        copies, shares = children.ravel(), (shares[:, None] / repeats).ravel()
    even = ScenarioSet(
        scenarios.values.iloc[copies], shares * scenarios.probabilities[copies], missing="keep"
    )
    levels = [np.arange(count) // math.prod(branching[stage:]) for stage in range(len(branching))]
    return (
        even,
        Creator(problem, even, Nodes(np.array(levels))),
        branching if problem.later_stages else [],
    )
