"""Independent sources of chance: one entry's law, a block's outcomes, or a tree of scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...support.errors import DataError
from .entries import Entry
from .lines import Line

MOST_CELLS = 50_000_000

# By name: what its two numbers must be, the test of that, and the quantile function.
LAWS: dict[str, tuple[str, Callable[[float, float], bool], Callable[..., Any]]] = {
    "UNIFORM": (
        "its lower end, and then its upper end",
        lambda low, high: low <= high,
        lambda low, high, u: low + (high - low) * u,
    ),
    "NORMAL": (
        "a mean, and a variance of zero or more",
        lambda _, variance: variance >= 0,
        lambda mean, variance, u: mean + math.sqrt(variance) * special.ndtri(u),
    ),
    "LOGNORM": (
        "its logarithm's mean, and a variance of zero or more",
        lambda _, variance: variance >= 0,
        lambda mean, variance, u: np.exp(mean + math.sqrt(variance) * special.ndtri(u)),
    ),
    "GAMMA": (
        "a scale and a shape, both above zero",
        lambda scale, shape: min(scale, shape) > 0,
        lambda scale, shape, u: scale * special.gammaincinv(shape, u),
    ),
    "BETA": ("two shapes, both above zero", lambda a, b: min(a, b) > 0, special.betaincinv),
}
LAWS["LOGNORMAL"] = LAWS["LOGNORM"]


@dataclass(frozen=True, eq=False)
class Source:
    """`how` its values meet the core's is REPLACE, ADD or MULTIPLY.

    A discrete source has `outcomes` by entries and their `probabilities`, and a continuous one
    has `quantiles`. A tree has `nodes`, outcomes by periods. Any other is seen in `period`.
    """

    line: Line
    how: str
    entries: list[Entry]
    period: int
    outcomes: np.ndarray
    probabilities: np.ndarray
    quantiles: Callable[[np.ndarray], np.ndarray] | None = None
    nodes: np.ndarray | None = None

    @property
    def size(self) -> float:
        return math.inf if self.quantiles else float(len(self.outcomes))

    def at(self, levels: np.ndarray) -> np.ndarray:
        """Draws by entries, from numbers between 0 and 1."""
        if self.quantiles:
            return self.quantiles(levels.clip(1e-16, 1 - 1e-16))[:, None]
        return self.outcomes[np.searchsorted(np.cumsum(self.probabilities)[:-1], levels, "right")]


def check_cells(rows: int, columns: int, cure: str) -> None:
    if rows * columns > MOST_CELLS:
        raise DataError(
            f"{rows:,} scenarios of {columns:,} numbers each are past the limit of "
            f"{MOST_CELLS:,} numbers in all. {cure}"
        )
