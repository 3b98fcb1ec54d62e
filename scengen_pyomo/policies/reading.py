"""`read_policy`: from a policy file and its problem to the policy."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files.policies import cell_of, frame_of, matrix_of, read_content
from ..generators.lattices.lattice import Lattice
from ..generators.lattices.scores import Score
from ..generators.lattices.tracking import Outlook, Tracker
from ..lp.scaling import Scaling
from ..model.problem import Problem, check_problem
from ..model.risk import RiskMeasure, RiskWeights
from ..support.errors import DataError, ScengenError
from ..support.output import restores_filters
from .cut_policy import CutPolicy
from .horizon import Timing
from .look_ahead import LookAhead
from .policy import Policy
from .rolling_horizon import RollingHorizon
from .signature import check_fit
from .stage_problems import Cuts


@dataclass(frozen=True)
class _SavedRisk(RiskMeasure):
    weights: RiskWeights

    def _weights(self) -> RiskWeights:
        return self.weights


@restores_filters
def read_policy(path: str | os.PathLike[str], problem: Problem) -> Policy:
    """Read a policy that `Policy.save` wrote.

    The file holds only numbers and names, so reading it runs no code but the model's own.

    Args:
        path: The policy's JSON file.
        problem: The `Problem` that the policy was made for. Another one is refused.

    Returns:
        The policy, ready to decide or to be simulated.

    Examples:
        With the problem `staged` and its `paths`, from the example of `Stage`:

        >>> sg.solve(staged, paths).policy.save("policy.json")
        >>> sg.read_policy("policy.json", staged).decide({"forecast": 35})
        {'late': 20.0}
    """
    check_problem(problem)
    try:
        try:
            return _policy(read_content(path), problem)
        except ScengenError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise DataError(
                f"It is not in the form of a policy ({type(error).__name__}: {error}). "
                "Save the policy again."
            ) from None
    except ScengenError as error:
        raise type(error)(f"The policy file {Path(path).name} cannot be used. {error}") from None


def _policy(saved: Mapping[str, Any], problem: Problem) -> Policy:
    frame, risk = frame_of(saved["table"]), None
    check_fit(saved["model"], problem, frame)
    root = [saved["decision"][name] for name in saved["model"]["stages"][0]["decides"]]
    if saved["risk"] is not None:
        risk = _SavedRisk(RiskWeights(*map(float, saved["risk"]["weights"])))
        root.append(saved["risk"]["threshold"])
    first = matrix_of([root], len(root))[0]
    shared = problem, risk, frame, bool(saved["missing"])
    if saved["kind"] == RollingHorizon._KIND:
        return RollingHorizon(*shared, matrix_of([saved["probabilities"]], len(frame))[0], first)
    if saved["kind"] not in (CutPolicy._KIND, LookAhead._KIND):
        raise DataError(f"It holds a policy of the kind {saved['kind']!r}. Upgrade the package.")
    process = saved["process"]
    tracker = Tracker(list(map(_outlook, process["outlooks"])), bool(process["tree"]))
    if saved["kind"] == LookAhead._KIND:
        values = list(map(frame_of, saved["nodes"]))
        moves = zip(saved["transitions"], values[1:], strict=True)
        lattice = Lattice(values, [matrix_of(rows, len(to)) for rows, to in moves], tracker)
        levels = matrix_of(saved["levels"], len(values))
        return LookAhead(*shared, first, lattice, levels, int(saved["integer_stages"]))
    known = {(part, row, column): int(stage) for part, row, column, stage in saved["known"]}
    return CutPolicy(
        *shared,
        first,
        list(map(cell_of, saved["read"])),
        Timing(known, dict(saved["early"]), list(saved["carried"]), bool(saved["stepwise"])),
        Scaling(**saved["units"]),
        tracker,
        [[(kind, name) for kind, name in stage["state"]] for stage in saved["stages"]],
        list(map(_cuts, saved["stages"])),
        float(saved["limit"]),
    )


def _cuts(saved: Mapping[str, Any]) -> Cuts:
    rows = (
        matrix_of(saved[kind], 2 + len(saved["state"])) for kind in ("optimality", "feasibility")
    )
    return Cuts(np.array(saved["floors"], dtype=float), *rows)


def _outlook(saved: Mapping[str, Any]) -> Outlook:
    directions, nodes = len(saved["anchors"][0]), len(saved["probabilities"][0])
    scores = [
        Score(
            cell_of(score["column"]),
            int(score["place"]),
            list(map(cell_of, score["levels"])),
            matrix_of(score["scores"], len(score["scores"][0])),
        )
        for score in saved["scores"]
    ]
    return Outlook(
        scores,
        list(map(cell_of, saved["recalled"])),
        *(matrix_of(saved[name], directions) for name in ("projection", "anchors")),
        *(matrix_of(saved[name], nodes) for name in ("probabilities", "tilts")),
    )
