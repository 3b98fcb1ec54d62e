"""Which scenarios must agree on which variables."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...program.stochastic_program import StochasticProgram


def node_means(program: StochasticProgram, values: np.ndarray) -> np.ndarray:
    """Scenarios by variables: each value's mean over the scenarios of its node."""
    nodes, spans = program.nodes, pairwise(np.cumsum([0, *program.widths]))
    return np.hstack(
        [
            nodes.means(stage, program.probabilities, values[:, start:end])[nodes.of_row[stage]]
            for stage, (start, end) in enumerate(spans)
        ]
    )
