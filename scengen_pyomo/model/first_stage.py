"""The first stage, and decisions as vectors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.errors import ModelError, listing, suggestion
from ..support.tolerances import DECISION_TOLERANCE

# How the names of the components begin that a risk measure adds, and its first-stage variable.
RISK_PREFIX = "_cvar_"
THRESHOLD = f"{RISK_PREFIX}eta"


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The first stage as one scenario shows it. `sign` times the objective is a cost."""

    names: tuple[str, ...]
    integer: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sign: int

    @property
    def is_users(self) -> np.ndarray:
        """Marks the variables of the user's model, as against a risk measure's threshold."""
        return np.array([name != THRESHOLD for name in self.names], dtype=bool)

    def take(self, chosen: Any) -> FirstStage:
        """The variables of this slice or mask."""
        names = tuple(np.array(self.names, dtype=object)[chosen])
        return FirstStage(
            names, self.integer[chosen], self.low[chosen], self.high[chosen], self.sign
        )

    def with_threshold(self, at: int) -> FirstStage:
        """With a risk measure's threshold as variable `at`."""
        return FirstStage(
            (*self.names[:at], THRESHOLD, *self.names[at:]),
            np.insert(self.integer, at, False),
            np.insert(self.low, at, -np.inf),
            np.insert(self.high, at, np.inf),
            self.sign,
        )

    def to_array(self, decisions: Iterable[Mapping[str, float]]) -> np.ndarray:
        """Decisions by variables, from dicts that must name exactly the first stage."""
        if hasattr(decisions, "columns"):
            decisions = decisions.to_dict("records")  # type: ignore[attr-defined]
        if isinstance(decisions, Mapping):
            raise ModelError("Decisions must be a list of dicts. Put this one in a list.")
        vectors = [self._vector(decision) for decision in decisions]
        return np.array(vectors, dtype=float).reshape(len(vectors), len(self.names))

    def _vector(self, decision: Any) -> list[float]:
        if not hasattr(decision, "keys"):
            raise ModelError(
                f"A decision must be a dict such as solution.decision, with the keys "
                f"{listing(self.names)}, not a {type(decision).__name__}."
            )
        for name in decision.keys() - set(self.names):
            raise ModelError(
                f"The decision sets {name!r}, which is not in the first stage. "
                + suggestion(name, self.names)
            )
        vector = []
        for name in self.names:
            try:
                value = float(decision[name])
            except (KeyError, TypeError, ValueError):
                value = math.nan
            if not math.isfinite(value):
                raise ModelError(f"The decision lacks a finite number for {name!r}. Give it one.")
            vector.append(value)
        return vector

    def to_dict(self, vector: np.ndarray) -> dict[str, float]:
        """The decision as users see it, and so without a risk measure's threshold."""
        named = zip(self.names, vector.tolist(), strict=True)
        return {name: value for name, value in named if name != THRESHOLD}

    def outside_domain(self, vector: np.ndarray) -> list[str]:
        """The variables whose bounds or integrality the decision breaks."""
        nearest = np.clip(self.rounded(vector), self.low, self.high)
        return [self.names[j] for j in np.flatnonzero(abs(vector - nearest) > DECISION_TOLERANCE)]

    def rounded(self, decisions: np.ndarray) -> np.ndarray:
        """With integers where the model wants them, and no negative zero."""
        return np.where(self.integer, decisions.round(), decisions) + 0.0

    def snapped(self, decisions: np.ndarray) -> np.ndarray:
        """Nearly integer values made integer, or a binary of 1e-7 would open a link of 1e8."""
        close = self.integer & (np.abs(decisions - decisions.round()) <= DECISION_TOLERANCE)
        return np.where(close, decisions.round(), decisions)
