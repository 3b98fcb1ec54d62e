"""Which scenarios must agree on which variables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...program.tree_form import Tree


@dataclass(frozen=True, eq=False)
class Consensus:
    probabilities: np.ndarray
    tree: Tree | None = None

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Scenarios by variables: each value's mean over the scenarios of its node."""
        if self.tree is None:
            return np.broadcast_to(self.probabilities @ values, values.shape)
        nodes, spans = self.tree.nodes, pairwise(np.cumsum([0, *self.tree.widths]))
        return np.hstack(
            [
                nodes.means(stage, self.probabilities, values[:, start:end])[nodes.of_row[stage]]
                for stage, (start, end) in enumerate(spans)
            ]
        )
