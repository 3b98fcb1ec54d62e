"""Check what `generate` is asked for when it makes a tree, and report what the tree lost."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import pandas as pd

from ...data.losses import report_losses
from ...data.nodes import Nodes, Steps
from ...data.table import Table
from ...support.errors import ScengenError, check_count, listing
from ..copula.methods import Copula
from ..method import Method
from ..sampling import Sampling


def check_method(method: Method) -> None:
    if method not in (Copula(), Sampling()):
        what = (
            "The copula method's options are"
            if isinstance(method, Copula)
            else f"The {method.name} method is"
        )
        raise ScengenError(
            f"{what} for two stages only, and this problem has later_stages. For a tree, leave "
            "the method out, or use 'sampling' for values that are the rows' own."
        )


def checked_branching(n: object, steps: Steps, read: Collection[Hashable]) -> list[int]:
    """The number of children at each step. The last may be left out if nothing is read there."""
    counts = list(n) if is_branching(n) else []  # type: ignore[call-overload]
    ends_early = not any(name in read for name in steps[-1])
    needed = len(steps) - ends_early
    if len(counts) != needed and not (steps[-1] and len(counts) == len(steps)):
        example = (4, *[3] * min(needed - 1, 2), *[2] * (needed - 3))
        order = "; ".join(listing(names, 2) for names in steps[:needed][:6])
        cause = (
            f"The branching {tuple(counts)} has the wrong length."
            if is_branching(n) and len(counts) != 1
            else f"{counts[0] if counts else n!r} plain scenarios would give the policy foresight."
        )
        raise ScengenError(
            f"{cause} Columns become known in {needed} step{'s' * (needed > 1)} ({order}), so give "
            f"each node's number of children at each, as in {example} "
            f"(-n {','.join(map(str, example))})."
        )
    for count in counts:
        check_count("Each number of the branching", count)
    return [*map(int, counts), 1][: len(steps)]


def is_branching(n: object) -> bool:
    return getattr(n, "ndim", 0) == 1 or (isinstance(n, Sequence) and not isinstance(n, str))


def report_tree_losses(
    table: Table, paths: pd.DataFrame, steps: Steps, read: Collection[Hashable], *, sampling: bool
) -> None:
    """The usual notices, on the columns that the model reads, with the cures that a tree has."""
    names = [name for name in table.frame.columns if name in read]
    branching = zip(steps, Nodes.of(paths, steps).branching(), strict=True)
    averaged = [name for columns, count in branching if count == 1 for name in columns]
    cure = "If that matters, ask for more children"
    # Sampling keeps identities within a stage, and is worse at keeping what is rare.
    other = "" if sampling else ", or use the sampling method"
    if names:
        table = replace(table, frame=table.frame[names])
        report_losses(table, paths[names], averaged, f"{cure}.", f"{cure}{other}.")
