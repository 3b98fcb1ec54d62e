"""`from_mpisppy`: an unchanged scenario creator as a problem, and its scenarios as a table."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ...data.families import member_name
from ...scenarios import ScenarioSet
from ...support.errors import ModelError, ScengenError, listing, notice, suggestion
from ...support.output import restores_filters
from ...support.parallel import ALONE
from ...support.tolerances import MPISPPY_PROBABILITY_ROUNDING
from ..components import freeze_foreign
from ..kept_models import copy_of
from ..problem import Problem
from ..source import ModelSource, build, user_code_error
from ..stages import Stage
from .annotations import ScenarioPath, numbers_of, path_of, strip

SCENARIO = "scenario"

# Unused models may hold about half a gigabyte. A model counts its variables, and some more.
_MOST_UNUSED_COMPONENTS, _OTHER_COMPONENTS = 300_000, 100


@restores_filters
def from_mpisppy(
    scenario_creator: Callable[..., Any], names: Iterable[Any], **keywords: Any
) -> tuple[Problem, ScenarioSet]:
    """Turn a scenario creator that was written for mpi-sppy into a problem and its scenarios.

    The table holds the names in its column `scenario`. With more than two stages it also holds each
    one's nodes, in `node[2]`, `node[3]` and so on. Every scenario is built once, to read its
    probability and its nodes.

    Args:
        scenario_creator: A function from a name to a Pyomo model with mpi-sppy's nodes attached. It
            must give the same model whenever it is called with the same name.
        names: All scenario names.
        **keywords: Passed on to `scenario_creator`.

    Returns:
        The problem, and its scenarios.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> from mpisppy.utils import sputils
        >>> def scenario_creator(name):
        ...     m = problem.build({"demand": sputils.extract_num(name)})
        ...     sputils.attach_root_node(m, m.order, [m.order])
        ...     return m
        >>> adopted, scenarios = sg.from_mpisppy(scenario_creator, ["scen10", "scen20"])
        >>> sg.solve(adopted, scenarios).decision
        {'order': 20.0}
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
            "all its variables. Solve such a model with mpi-sppy itself."
        )
    source = _CreatorSource(creator, _by_label(names), dict(keywords))
    labels = list(source.names)
    last = source.check_repeatable(labels[-1])  # The first is often a base case, without noise.
    found = [*ALONE.map(source.read, labels[:-1], "reading scenarios"), last]
    paths = dict(zip(labels, found, strict=True))
    _check_one_tree(paths)
    first, *later = found[0].variables
    if not first:
        raise ModelError("The root node lists no variables. List the first stage's there.")
    # A stage that decides nothing needs no nodes: those of the next one tell as much.
    steps = {member_name("node", k + 1): k for k, decides in enumerate(later, 1) if decides}
    source.nodes = nodes = {
        label: {column: path.nodes[k] for column, k in steps.items()}
        for label, path in paths.items()
    }
    stages = [Stage([column], later[k - 1]) for column, k in steps.items()]
    problem = Problem(source, first, later_stages=stages)
    # A model that we cannot take is refused now.
    source.unused[labels[-1]] = build(problem, {SCENARIO: labels[-1]}).model
    frame = pd.DataFrame([nodes[label] | {SCENARIO: label} for label in labels])
    probabilities = _probabilities(paths)
    return problem, ScenarioSet(frame[probabilities > 0], probabilities[probabilities > 0])


class _CreatorSource(ModelSource):
    """A scenario creator as a problem's `build`.

    Attributes:
        unused: Models that were made to read their nodes. Each serves its scenario's next build.
    """

    def __init__(
        self, creator: Callable[..., Any], names: dict[str, Any], keywords: dict[str, Any]
    ) -> None:
        self.creator, self.names, self.keywords = creator, names, keywords
        self.nodes: dict[str, dict[str, str]] = {}
        self.unused: dict[str, Any] = {}
        self._kept = False  # Whether the creator returns models that it keeps.
        self._most_unused = 0

    def __getstate__(self) -> dict[str, Any]:
        """A worker process gets no Pyomo models, which may not pickle."""
        return vars(self) | {"unused": {}, "_most_unused": 0}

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
        model = self.unused.pop(label, None)
        return strip(self.create(label)) if model is None else model

    def read(self, label: str, model: Any = None) -> ScenarioPath:
        """The scenario's nodes. Its model is kept, as far as memory allows."""
        model = self.create(label) if model is None else model
        path = path_of(model, label)
        if len(self.unused) < self._most_unused:
            freeze_foreign(model)
            self.unused[label] = model
        return path

    def check_repeatable(self, label: str) -> ScenarioPath:
        """`read`, with a second call. mpi-sppy builds a scenario once, and we do so in each job."""
        model = self.create(label)
        numbers = numbers_of(model)
        again = self.create(label)
        if numbers_of(again) != numbers:
            raise ModelError(
                f"scenario_creator gave two different models for {label!r}. If it draws random "
                "numbers, seed them from the name, as in "
                "rng = np.random.default_rng(sputils.extract_num(name))."
            )
        self._kept = again is model
        self._most_unused = max(
            1, _MOST_UNUSED_COMPONENTS // (_OTHER_COMPONENTS + model.nvariables())
        )
        return self.read(label, copy_of(again) if self._kept else again)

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
        return copy_of(model) if self._kept else model


def _by_label(names: Any) -> dict[str, Any]:
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not given:
        raise ModelError("names must list the scenarios' names, as in ['scen0', 'scen1'].")
    if repeated := [name for name, count in Counter(map(str, given)).items() if count > 1]:
        raise ModelError(f"The scenario names {listing(repeated)} are repeated. List each once.")
    return {str(name): name for name in given}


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
                    "node a name of its own, such as ROOT_0_1."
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
