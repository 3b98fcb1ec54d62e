"""Risk-averse objectives: the mean plus a multiple of CVaR, through mpi-sppy's own helper."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.errors import ScengenError, check_amount, check_fraction
from .mpisppy.creator import attach_root
from .mpisppy.imports import sppy
from .problem import Problem, changed
from .source import RowModel

THRESHOLD = "_mpisppy_cvar_eta"


@dataclass(frozen=True)
class CVaR:
    """Optimise the mean plus `weight` times the mean of the worst 1 - `level` of outcomes."""

    weight: float = 1.0
    level: float = 0.95

    def __post_init__(self) -> None:
        check_amount("The CVaR weight", self.weight, zero=True)
        check_fraction("The CVaR level", self.level)


def risk_averse(problem: Problem, risk: CVaR | None) -> Problem:
    """The problem with CVaR's threshold as one more first-stage variable, the last."""
    if risk is None:
        return problem

    def add_risk(built: RowModel) -> None:
        attach_root(built)
        sppy("utils.cvar").add_cvar(built.model, cvar_weight=risk.weight, cvar_alpha=risk.level)

    return replace(changed(problem, add_risk), first_stage=(*problem.first_stage, THRESHOLD))


def checked_risk(risk: Any) -> CVaR | None:
    if risk is not None and not isinstance(risk, CVaR):
        raise ScengenError(f"risk must be as in CVaR(weight=1, level=0.95), not {risk!r}.")
    return risk if risk and risk.weight else None


def tail_weights(costs: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """How much of each row's weight lies in the worst 1 - level of the costs."""
    order = np.argsort(-costs, kind="stable")
    inside = np.empty(len(costs))
    inside[order] = np.diff(np.minimum(np.cumsum(weights[order]), 1 - level), prepend=0)
    return inside


def tail_mean(costs: np.ndarray, weights: np.ndarray, level: float) -> float:
    """CVaR: the mean of the worst 1 - level of the costs."""
    inside = tail_weights(costs, weights, level)
    return float(costs[inside > 0] @ inside[inside > 0] / inside.sum())


def scores(costs: np.ndarray, weights: np.ndarray, risk: CVaR | None) -> np.ndarray:
    """Each decision's objective as a cost, from its costs in each row."""
    means = weights @ costs
    if risk is None:
        return means
    return means + risk.weight * np.array([tail_mean(c, weights, risk.level) for c in costs.T])
