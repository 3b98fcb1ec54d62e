"""The process that SDDP is trained on: the table's own tree, its stages, or one that is fitted."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.features import row_features
from ...data.nodes import Steps, report_foresight
from ...data.table import Table, distinct_rows
from ...generators.lattices.lattice import Lattice, independent_lattice, is_tree, tree_lattice
from ...generators.lattices.process import sample_process
from ...generators.lattices.quantising import quantise
from ...model.problem import Problem, refuse_own_probabilities
from ...model.stages import columns_read, steps_for
from ...policies.horizon import CannotSplit
from ...scenarios import ScenarioSet
from ...support.errors import notice, option
from ...support.runtime import require_memory
from ...support.threads import cached_property
from ..solution import SDDP, process_name

_FITTED_NODES, _GIVEN_NODES = 20, 200
# A process is sampled with so many paths, or with fewer where they would have too many cells.
_PATHS, _FEWEST_PATHS, _MOST_CELLS = 10_000, 2_000, 20_000_000
_PATHS_A_NODE = 100
_MOST_ENUMERATED = 10_000
# Bytes for a stage's solver, and for a number of the set-up with its copies.
_STAGE_BYTES, _NUMBER_BYTES = 600_000, 60


@dataclass(eq=False)
class Process:
    """A table of paths, as the problem's stages see it.

    Attributes:
        table: The columns of `steps`: all that a stage sees, and last the others that are `read`.
        kind: "fitted", "independent" or "tree".
    """

    table: Table
    steps: Steps
    read: set[Hashable]
    kind: str
    options: SDDP

    @classmethod
    def of(cls, problem: Problem, paths: ScenarioSet, options: SDDP) -> Process:
        """A horizon that is too large for the memory is refused, before its model is built."""
        frame, stages = paths.values, len(problem.later_stages) + 1
        nodes = options.nodes or _FITTED_NODES
        if options.process != "fitted":
            nodes = min(options.nodes or _GIVEN_NODES, len(frame))
        # The probes change each stage in turn, and the sample has every column.
        rows = 4 * stages + max(_FEWEST_PATHS, _PATHS_A_NODE * nodes)
        require_memory(
            stages * _STAGE_BYTES + _NUMBER_BYTES * (frame.shape[1] * rows + stages * nodes**2),
            f"SDDP on {stages:,} stages of {nodes:,} nodes",
            "Group periods into fewer stages, shorten the horizon, or ask for fewer nodes.",
        )
        refuse_own_probabilities(problem, Table(frame, paths.probabilities))
        *steps, last = steps_for(problem, frame)
        read = columns_read(problem, frame)
        steps.append([name for name in last if name in read])
        unused = [name for name in last if name not in read]
        table = Table(frame.drop(columns=unused), paths.probabilities)
        own_tree = options.process == "fitted" and is_tree(table, steps)
        kind = "tree" if own_tree else options.process
        if kind == "tree":
            report_foresight(table.frame, table.weights, [names for names in steps if names])
        return cls(table, steps, read, kind, options)

    @property
    def name(self) -> str:
        return process_name(self.kind)

    @property
    def is_given(self) -> bool:
        """Whether the table states the process, which is then worth solving exactly."""
        return self.kind != "fitted"

    @cached_property
    def reference(self) -> pd.DataFrame:
        """The most ordinary row."""
        features = row_features(self.table, np.arange(len(self.table)))
        return self.table.frame.iloc[[np.argmin((features**2).sum(axis=1))]].reset_index(drop=True)

    @cached_property
    def tree(self) -> Table | None:
        """All its paths, where it is a tree or has few combinations of independent stages."""
        if self.kind != "independent":
            return self.table if self.kind == "tree" else None
        every = self._independent.all_paths(_MOST_ENUMERATED)
        return None if every is None else Table(self._independent.rows(every[0]), every[1])

    def lattice(self, remembered: Steps, *, extremes: bool = False) -> Lattice:
        """`remembered` and `extremes` are as for `quantise`."""
        if self.kind == "independent" and not any(remembered):
            return self._independent
        most = self.options.nodes or _GIVEN_NODES
        if self.tree and (merged := tree_lattice(self.tree, self.steps, remembered, most)):
            return merged
        if self.kind == "tree":
            raise CannotSplit(f"a stage of the tree has over {most} nodes with different futures")
        if self.kind == "independent":
            notice(
                "Some stages use the columns of earlier ones, so their nodes are clusters of "
                "sampled paths, and the bound holds for those alone."
            )
        nodes = self.options.nodes or _FITTED_NODES
        return quantise(self._sample, self.steps, remembered, self.read, nodes, extremes=extremes)

    def rng(self, purpose: str) -> np.random.Generator:
        """Random numbers that do not depend on what else has been drawn."""
        return np.random.default_rng([self.options.seed, *purpose.encode()])

    @cached_property
    def _independent(self) -> Lattice:
        frame, most = self.table.frame, self.options.nodes or _GIVEN_NODES
        count = max(len(distinct_rows(frame[list(names)])[0]) for names in self.steps)
        if count > most and not self.options.nodes:
            notice(
                f"A stage has {count:,} different rows, which were clustered to {most}. "
                f"{option('nodes', count)} keeps them all."
            )
        return independent_lattice(self.table, self.steps, most)

    @cached_property
    def _sample(self) -> pd.DataFrame:
        count = int(np.clip(_MOST_CELLS // self.table.frame.shape[1], _FEWEST_PATHS, _PATHS))
        count, rng = max(count, _PATHS_A_NODE * (self.options.nodes or 0)), self.rng("sample")
        if self.kind == "fitted":
            return sample_process(self.table, self.steps, count, rng)
        stages = self._independent
        return stages.rows(stages.walk(rng.random((count, len(stages.values)))))
