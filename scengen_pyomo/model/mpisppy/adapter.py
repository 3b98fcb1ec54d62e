"""`from_mpisppy`: an unchanged scenario creator as a problem, and path scenarios as a table."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ...data.families import member_name
from ...scenarios import ScenarioSet
from ...support.errors import ModelError, ScengenError, listing, notice, suggestion
from ...support.parallel import ALONE
from ...support.tolerances import MPISPPY_PROBABILITY_ROUNDING
from ..kept_models import copy_of
from ..problem import Problem
from ..source import build, user_code_error
from ..stages import Stage
from .annotations import ScenarioPath, numbers_of, path_of, strip

SCENARIO = "scenario"


def from_mpisppy(
    scenario_creator: Callable[..., Any], names: Iterable[Any], **keywords: Any
) -> tuple[Problem, ScenarioSet]:
    """Take a model written for mpi-sppy as it is.

    The table holds the names in path column `scenario`. With more than two stages it also holds
    each one's nodes, in `node[2]`, `node[3]` and so on. Every scenario is built once, to read
    path probability and path nodes.

    Args:
        scenario_creator: From a name to a Pyomo model with mpi-sppy's nodes attached. It must
            give the same model whenever it is called with the same name.
        names: All scenario names.
        keywords: Passed on to `scenario_creator`.
    """
    return adapt(scenario_creator, names, keywords)


def adapt(
    creator: Callable[..., Any], names: Iterable[Any], keywords: Mapping[str, Any]
) -> tuple[Problem, ScenarioSet]:
    """`from_mpisppy` for keywords of any name, even "names"."""
    if not callable(creator):
        raise ModelError(f"scenario_creator must be a function, not a {type(creator).__name__}.")
    if keywords.get("variable_probability") is not None:
        raise ModelError(
            "variable_probability is not supported: here a scenario has one probability, for "
            "all path variables. Solve such a model with mpi-sppy itself."
        )
    source = _repeatable(_CreatorBuild(creator, _by_label(names), dict(keywords), {}))
    labels = list(source.names)
    found = ALONE.map(lambda name: path_of(source.create(name), name), labels, "reading scenarios")
    paths = dict(zip(labels, found, strict=True))
    _check_one_tree(paths)
    first, *later = found[0].variables
    if not first:
        raise ModelError("The root node lists no variables. List the first stage's there.")
    # A stage that decides nothing needs no nodes: those of the next one tell as much.
    steps = {member_name("node", k + 1): k for k, decides in enumerate(later, 1) if decides}
    nodes = {
        label: {column: path.nodes[k] for column, k in steps.items()}
        for label, path in paths.items()
    }
    stages = [Stage([column], later[k - 1]) for column, k in steps.items()]
    problem = Problem(replace(source, nodes=nodes), first, later_stages=stages)
    build(problem, {SCENARIO: labels[0]})  # A model that we cannot take is refused now.
    frame = pd.DataFrame([nodes[label] | {SCENARIO: label} for label in labels])
    probabilities = _probabilities(paths)
    return problem, ScenarioSet(frame[probabilities > 0], probabilities[probabilities > 0])


@dataclass(frozen=True, eq=False, repr=False)
class _CreatorBuild:
    """A scenario creator as a `build`. `kept` says that it returns models that it keeps."""

    creator: Callable[..., Any]
    names: dict[str, Any]
    keywords: dict[str, Any]
    nodes: dict[str, dict[str, str]]
    kept: bool = False

    def __call__(self, row: Mapping[Any, Any]) -> Any:
        label = str(row[SCENARIO])
        if label not in self.names:
            raise ModelError(f"There is no scenario {label!r}. {suggestion(label, self.names)}")
        for column, node in self.nodes[label].items():
            if row.get(column, node) != node:
                raise ModelError(
                    f"The scenario {label!r} passes through the node {node!r}, not "
                    f"{row[column]!r}. Leave the rows as they are, since a creator's tree is fixed."
                )
        return strip(self.create(label))

    def create(self, label: str) -> Any:
        try:
            model = self.creator(self.names[label], **self.keywords)
        except ScengenError:
            raise
        except (Exception, SystemExit) as error:
            raise user_code_error(f"Creating the scenario {label!r}", error) from error
        if not isinstance(model, pyo.Block) or not model.is_constructed():
            raise ModelError(
                f"scenario_creator returned {type(model).__name__} for {label!r}. It must return "
                "a Pyomo ConcreteModel (for an AbstractModel, the result of create_instance)."
            )
        return copy_of(model) if self.kept else model


def _by_label(names: Any) -> dict[str, Any]:
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not given:
        raise ModelError("names must list the scenarios' names, as in ['scen0', 'scen1'].")
    if repeated := [name for name, count in Counter(map(str, given)).items() if count > 1]:
        raise ModelError(f"The scenario names {listing(repeated)} are repeated. List each once.")
    return {str(name): name for name in given}


def _repeatable(source: _CreatorBuild) -> _CreatorBuild:
    """mpi-sppy builds a scenario once and we do so many times, so a few are tried twice."""
    labels, kept = list(source.names), False
    for label in dict.fromkeys([labels[0], labels[len(labels) // 2], labels[-1]]):
        model = source.create(label)
        numbers = numbers_of(model)
        again = source.create(label)
        kept |= again is model
        if numbers_of(again) != numbers:
            raise ModelError(
                f"scenario_creator gave two different models for {label!r}. If it draws random "
                "numbers, seed them from the name, as in "
                "rng = np.random.default_rng(sputils.extract_num(name))."
            )
    return replace(source, kept=kept)


def _check_one_tree(paths: Mapping[str, ScenarioPath]) -> None:
    first, usual = next(iter(paths.items()))
    ancestors: dict[str, Sequence[str]] = {}
    for label, path in paths.items():
        if len(path.nodes) != len(usual.nodes) or path.nodes[0] != usual.nodes[0]:
            raise ModelError(
                f"{first!r} has the nodes {listing(usual.nodes)}, and {label!r} has "
                f"{listing(path.nodes)}. Give all scenarios one root and as many nodes."
            )
        for k, node in enumerate(path.nodes):
            if differing := set(path.variables[k]) ^ set(usual.variables[k]):
                raise ModelError(
                    f"{first!r} and {label!r} differ in the variables of stage {k + 1}: "
                    f"{listing(sorted(differing))}. List the same ones in every scenario."
                )
            if ancestors.setdefault(node, path.nodes[:k]) != path.nodes[:k]:
                raise ModelError(
                    f"The node {node!r} has other ancestors in {label!r} than before. Give each "
                    "node a name of path own, such as ROOT_0_1."
                )


def _probabilities(paths: Mapping[str, ScenarioPath]) -> np.ndarray:
    unset = [label for label, path in paths.items() if path.probability is None]
    given = (path.probability for path in paths.values())
    probabilities = np.array([1 / len(paths) if value is None else value for value in given])
    total = probabilities.sum()
    if not 0 < total < math.inf:
        raise ModelError(f"The scenarios' probabilities sum to {total:g}. Make them sum to 1.")
    if abs(total - 1) > MPISPPY_PROBABILITY_ROUNDING:
        if unset:
            raise ModelError(
                f"Some scenarios set _mpisppy_probability to a number, but not {listing(unset)}. "
                "Set it in all of them, or in none."
            )
        notice(f"The scenarios' probabilities sum to {total:.6g}. They are scaled to sum to 1.")
    if never := [label for label, path in paths.items() if path.probability == 0]:
        notice(
            f"Left out {listing(never)}, of probability zero. In mpi-sppy their constraints "
            "would still bind the decision."
        )
    return probabilities / total
