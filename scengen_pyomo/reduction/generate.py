"""`generate`: the front door to every method."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..data.losses import report_losses
from ..data.table import Kinds, Missing, Table
from ..files.opening import open_table
from ..generators.copula.methods import CopulaMethod
from ..generators.method import Costs, Method, Request
from ..generators.trees.request import (
    check_method,
    checked_branching,
    is_branching,
    report_tree_losses,
)
from ..scenarios import ScenarioSet
from ..support.errors import (
    DataError,
    ModelError,
    ScengenError,
    check_choice,
    check_count,
    listing,
    notice,
)
from ..support.output import restores_filters
from .methods import as_method

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..model.risk import RiskMeasure


@restores_filters
def generate(
    data: Any,
    n: int | Sequence[int],
    method: str | Method | None = None,
    *,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
    pin: Iterable[Hashable] = (),
    problem: Problem | None = None,
    risk: RiskMeasure | None = None,
    outcomes: Callable[[pd.DataFrame], Any] | None = None,
    sense: Literal["minimize", "maximize"] = "minimize",
) -> ScenarioSet:
    """Make a few scenarios that stand in for all rows of the data.

    Some methods select rows (scenario reduction), and others make new ones.

    Args:
        data: The table, as a DataFrame, a 2-D array, a `ScenarioSet` or a file's path. It may be
            None if a copula method is given every marginal distribution.
        n: How many scenarios. For a problem with `later_stages` it is a tree's branching, such as
            (4, 3, 3), which gives the most children of a node each time that columns become known.
        method: "sampling", "copula", "copula-classic", "annealing" or "selection", or the options
            object of one. "auto" takes "selection" or "copula", whichever gives the decision that
            costs less on the rows. That is the default with a `problem` of two stages, and
            otherwise "copula" is.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        kinds: The kinds of some columns, by name: "flag", "integer", "ordered", "label",
            "continuous", "constant", or a list of labels in order. The other columns' kinds are
            inferred.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        pin: Index labels of rows that must be among the scenarios.
        problem: The model, for "auto", "annealing" and "selection", and for a tree's stages.
        risk: The risk measure that will be solved with, so that those methods fit the tail too.
        outcomes: In place of `problem`, a function from a DataFrame of rows to an array of
            objective values, rows by decisions.
        sense: Whether less or more is better in `outcomes`.

    Returns:
        The scenarios and their probabilities.

    Examples:
        >>> history = pd.DataFrame({"demand": range(101), "rain": [0, 1] * 50 + [0]})
        >>> scenarios = sg.generate(history, 5)
        >>> len(scenarios), round(scenarios.probabilities @ scenarios.values["demand"])
        (5, 50)
    """
    options = _options(method, data, problem)
    check_count("seed", seed, least=0)
    check_choice("sense", sense, ("minimize", "maximize"))
    rng = np.random.default_rng(seed)
    if problem is not None and getattr(problem, "later_stages", None):
        table = open_table(data, weights, kinds, missing)
        return _tree(table, n, options, pin, problem, risk, rng)
    n = _count(n)
    if data is None and isinstance(options, CopulaMethod):
        return options._make(None, n, rng)
    table = open_table(data, weights, kinds, missing)
    pinned = _positions(table, pin, n)
    request = Request(table, n, pinned)
    outcomes = None if method is None else outcomes
    if options._needs_model and (problem is None) == (outcomes is None):
        raise ScengenError(
            f"The {options.name} method needs the model: pass either problem= or outcomes= "
            "(--model on the command line). The copula method needs none."
        )
    if options._needs_model and problem is not None:
        try:
            return _with_model(request, options, problem, risk, rng)
        except ScengenError as error:
            if method is not None:
                raise
            notice(f"The scenarios are made without the model, by the copula method. {error}")
            options, rng = as_method("copula"), np.random.default_rng(seed)
    if options._needs_model and outcomes is not None:
        if risk is not None:
            raise ScengenError(
                "risk= needs problem=. With outcomes=, put the risk in the outcomes."
            )
        request = replace(request, costs=_as_costs(outcomes, 1 if sense == "minimize" else -1))
    return _made(request, options, rng)


def _options(method: str | Method | None, data: Any, problem: Problem | None) -> Method:
    staged = bool(getattr(problem, "later_stages", None))
    if method is None and problem is not None and data is not None and not staged:
        return as_method("auto")
    return as_method("copula" if method is None or (staged and method == "auto") else method)


def _made(request: Request, options: Method, rng: np.random.Generator) -> ScenarioSet:
    scenarios = options._maker(request, rng)(request.largest, rng)
    redrawn = getattr(options, "margins", None) or getattr(options, "dependence", None)
    # What selection drops, the model ignores.
    if not (redrawn or (scenarios._method or options.name) == "selection"):
        report_losses(request.table, scenarios.values)
    return scenarios


def _count(n: Any) -> int:
    if is_branching(n) and len(n) != 1:
        raise ScengenError(
            f"The branching {tuple(n)} asks for a tree, which needs to know what is seen when. "
            "Pass problem= (--model), a Problem with later_stages, or ask for one number."
        )
    n = n[0] if is_branching(n) else n
    check_count("The number of scenarios", n)
    return n


def _tree(
    table: Table,
    n: Any,
    method: Method,
    pin: Any,
    problem: Problem,
    risk: RiskMeasure | None,
    rng: np.random.Generator,
) -> ScenarioSet:
    from ..generators.trees.growing import Grower, own_tree
    from ..model.problem import check_problem, refuse_own_probabilities
    from ..model.risk import checked_risk, risk_averse
    from ..model.stages import check_tree, columns_read, steps_for
    from .trees import best_tree

    check_problem(problem)
    check_method(method)
    if len(_positions(table, pin, len(table))):
        raise ScengenError(
            "Rows cannot be pinned in a tree: a whole path would have nodes of its own, and so "
            "perfect information. Give such rows more weight, or ask for more children."
        )
    steps, read = steps_for(problem, table.frame), columns_read(problem, table.frame)
    branching = checked_branching(n, steps, read)
    refuse_own_probabilities(problem, table)
    steps = [names for names in steps if names]
    branching = branching[: len(steps)]
    sampling = method.name == "sampling"
    if (tree := own_tree(table, steps, branching)) is None:
        grower = Grower(table, steps, read, rng, sampling=sampling)
        tree = best_tree(grower, branching, risk_averse(problem, checked_risk(risk)))
    report_tree_losses(table, tree.values, steps, read, sampling=sampling)
    check_tree(problem, tree)
    return tree


def _with_model(
    request: Request,
    options: Method,
    problem: Problem,
    risk: RiskMeasure | None,
    rng: np.random.Generator,
) -> ScenarioSet:
    from ..model.one_call import one_call
    from ..model.problem import check_problem, refuse_own_probabilities
    from ..model.risk import checked_risk
    from ..program.stochastic_program import StochasticProgram

    check_problem(problem)
    with one_call(problem) as problem:
        refuse_own_probabilities(problem, request.table)
        # With its threshold in the first stage CVaR is a mean too, so the tail is fitted.
        program = StochasticProgram.of(problem, request.table.frame, keeps_averages=True)
        program = program.with_risk(checked_risk(risk))
        return _made(replace(request, model=program), options, rng)


def _positions(table: Table, pin: Iterable[Hashable], size: int) -> np.ndarray:
    many = isinstance(pin, Iterable) and not isinstance(pin, str)
    labels = list(pin) if many else [pin]
    index = table.frame.index
    unknown = [label for label in labels if not isinstance(label, Hashable) or label not in index]
    if unknown:
        raise DataError(
            f"Cannot pin {listing(unknown)}: the data has no such row. "
            f"Its rows run from {index[0]!r} to {index[-1]!r}."
        )
    found = [np.arange(len(index))[index.get_loc(label)] for label in labels]
    positions = np.unique(np.hstack([[], *found]).astype(np.int64))
    if len(positions) > size or len(positions) == size < len(table):
        raise ScengenError(
            f"{len(positions)} pinned rows leave none of {size} scenarios for the other rows. "
            "Ask for more scenarios."
        )
    return positions


def _as_costs(outcomes: Callable[[pd.DataFrame], Any], sign: int) -> Costs:
    """A user's function, checked on each call. A value that is not finite means infeasible."""
    widths: set[int] = set()

    def costs(rows: pd.DataFrame) -> np.ndarray:
        values = np.asarray(outcomes(rows), dtype=float)
        widths.add(values.shape[-1] if values.ndim else 0)
        if values.ndim != 2 or len(values) != len(rows) or len(widths) > 1 or 0 in widths:
            raise ModelError(
                f"outcomes returned the shape {values.shape} for {len(rows)} rows. It must "
                "return rows by decisions, for the same decisions on every call."
            )
        return np.where(np.isfinite(values), sign * values, np.inf)

    return costs
