"""The quality measures of Komora (2024), section 4.1.1, as plain functions.

`in_sample` is K scenario sets by M decisions: each decision's objective on each set.
`out_of_sample` holds the M objectives on all rows.

The thesis divides by objective values. Here the divisor is their size, so negative objectives
work, and it is never less than 1% of the mean size, so a value near zero cannot swamp the rest.
Zero over zero is 0. Anything else over zero, or an infeasible value, is inf.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .support.errors import ScengenError, check_choice, notice

__all__ = ["kendall_tau", "optimality_gap", "out_of_sample_gap", "stability"]

_CLEARLY_BETTER = 1e-3


def stability(in_sample: Any) -> float:
    """Measure in-sample stability: how much a decision's objective varies between scenario sets.

    Args:
        in_sample: Each decision's objective on each set, as an array of sets by decisions.

    Returns:
        The mean over decisions of the objective's range, divided by its least absolute value.

    Examples:
        >>> sg.measures.stability([[100], [110]])
        0.1
    """
    values = np.atleast_2d(np.asarray(in_sample, dtype=float))
    if not np.isfinite(values).all():
        return np.inf
    return float(_relative(np.ptp(values, axis=0), np.abs(values).min(axis=0)).mean())


def out_of_sample_gap(in_sample: Any, out_of_sample: Any) -> float:
    """Measure how far the objectives on scenario sets are from those on all rows.

    Args:
        in_sample: Each decision's objective on each set, as an array of sets by decisions.
        out_of_sample: Each decision's objective on all rows.

    Returns:
        The mean over decisions of the root mean square, over the sets, of the relative error.

    Examples:
        >>> sg.measures.out_of_sample_gap([[95], [105]], [100])
        0.05
    """
    values, truth = _paired(in_sample, out_of_sample)
    if not (np.isfinite(values).all() and np.isfinite(truth).all()):
        return np.inf
    return float(_relative(np.sqrt(np.mean((values - truth) ** 2, axis=0)), truth).mean())


def optimality_gap(
    achieved: Any, optimum: float, *, sense: Literal["minimize", "maximize"] = "minimize"
) -> float:
    """Measure how far the decisions from scenario sets fall short of the optimum.

    Args:
        achieved: For each set, the objective on all rows of the decision that it leads to.
        optimum: The best objective on all rows.
        sense: Whether the objective is one to "minimize" or to "maximize".

    Returns:
        The mean over sets of the shortfall, divided by the objective that was achieved.

    Examples:
        >>> sg.measures.optimality_gap([100, 125], optimum=100)
        0.1
    """
    check_choice("sense", sense, ("minimize", "maximize"))
    values = np.atleast_1d(np.asarray(achieved, dtype=float))
    if not np.isfinite(values).all():
        return np.inf
    excess = (values - optimum) * (1 if sense == "minimize" else -1)
    if (excess <= 0).all() and excess.min() < -_CLEARLY_BETTER * abs(optimum) - _CLEARLY_BETTER:
        notice(
            f"An achieved objective is better than the optimum if the sense is {sense!r}, so the "
            "gap is 0. Check sense=."
        )
    shortfall = np.maximum(excess, 0)
    return float(_relative(shortfall, np.maximum(np.abs(values), 0.01 * abs(optimum))).mean())


def kendall_tau(in_sample: Any, out_of_sample: Any) -> float:
    """Measure how well scenario sets rank decisions, by Kendall's tau-b, which allows for ties.

    Values that agree to 10 digits are tied. If both sides tie every decision it is 1, and if only
    one side does it is 0.

    Args:
        in_sample: Each decision's objective on each set, as an array of sets by decisions.
        out_of_sample: Each decision's objective on all rows.

    Returns:
        The mean over sets of tau, which is 1 for the same ranking and -1 for the reverse.

    Examples:
        >>> round(sg.measures.kendall_tau([[1, 3, 2]], [10, 20, 30]), 2)
        0.33
    """
    from scipy.stats import kendalltau

    values, truth = _paired(in_sample, out_of_sample)
    truth = _without_dust(truth)
    taus = []
    for row in map(_without_dust, values):
        flat = [(side == side[0]).all() for side in (row, truth)]
        taus.append(float(all(flat)) if any(flat) else kendalltau(row, truth).statistic)
    return float(np.mean(taus))


def _paired(in_sample: Any, out_of_sample: Any) -> tuple[np.ndarray, np.ndarray]:
    values = np.atleast_2d(np.asarray(in_sample, dtype=float))
    truth = np.asarray(out_of_sample, dtype=float)
    if values.shape[1:] != truth.shape or not truth.size:
        raise ScengenError(
            "in_sample must be sets by decisions, and out_of_sample one value for each of those "
            f"decisions. Their shapes are {values.shape} and {truth.shape}. From `outcomes`, take "
            "the weighted mean over the rows first."
        )
    return values, truth


def _relative(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    sizes = np.maximum(np.abs(values), 0.01 * np.abs(values).mean())
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0.0, errors / sizes)


def _without_dust(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.round(values / largest, 10) if largest else values
