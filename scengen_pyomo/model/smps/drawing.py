"""From independent sources to a table of scenarios: all of them, or a Latin hypercube."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.table import distinct_rows
from ...support.errors import DataError, SampleNotice, notice, option
from .core import Core
from .entries import Entry
from .sources import MOST_CELLS, Source, check_cells

MOST_ENUMERATED = 100_000
USUAL_SAMPLES = 5000


@dataclass(frozen=True, eq=False)
class Drawn:
    """`nodes` numbers each row's node in each period between the first and the last."""

    values: dict[Entry, np.ndarray]
    probabilities: np.ndarray
    nodes: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class _Branches:
    """The joint outcomes of sources that are seen together."""

    sources: list[Source]
    values: list[np.ndarray]
    probabilities: np.ndarray

    def labels(self, period: int) -> np.ndarray:
        """Equal for outcomes that cannot yet be told apart in `period`."""
        source = self.sources[0]
        if source.nodes is not None:
            return source.nodes[:, period]
        return np.arange(len(self.probabilities)) * (period >= source.period)


def draw(sources: list[Source], core: Core, periods: int, samples: int | None, seed: int) -> Drawn:
    # A listed tree stays whole: a sample of its paths would tell each node its future.
    trees = [_all_of([source]) for source in sources if source.nodes is not None]
    by_period: dict[int, list[Source]] = {}
    for source in sorted(sources, key=lambda source: source.period):
        if source.nodes is None:
            by_period.setdefault(source.period, []).append(source)
    groups = list(by_period.values())
    sizes = [math.prod(source.size for source in group) for group in groups]
    leaves = len(trees[0].probabilities) if trees else 1
    width = max(sum(len(source.entries) for source in sources), periods)
    total = math.prod(sizes) * leaves
    if samples is None:
        listed = max(len(source.outcomes) for source in sources)
        small = total <= max(listed, min(MOST_ENUMERATED, MOST_CELLS // width))
        samples = int(total) if small else USUAL_SAMPLES
    check_cells(int(min(samples, total)), width, "Ask for fewer, with samples= (--samples).")
    counts = _branching(sizes, leaves, samples)
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):  # An overflow is refused below.
        parts = trees + [
            _all_of(group) if count == size else _hypercube(group, count, rng)
            for group, size, count in zip(groups, sizes, counts, strict=True)
        ]
        if periods > 2:
            parts[len(trees) :] = map(_without_repeats, parts[len(trees) :])
        drawn = _crossed(parts, sources, core, periods)
    if counts != sizes:
        _tell_of_sample(total, len(drawn.probabilities), counts, seed)
    elif leaves > samples:
        notice(f"All {leaves:,} scenarios are kept, since a sample of a tree's paths is no tree.")
    return drawn


def _branching(sizes: list[float], leaves: int, samples: int) -> list[int]:
    """As even a number of branches in each period as their sizes and `samples` allow."""
    least = math.prod(int(min(size, 2)) for size in sizes) * leaves
    if len(sizes) + (leaves > 1) > 1 and samples < least:
        raise DataError(
            f"A tree that branches in every random period has at least {least:,} scenarios, "
            f"not {samples:,}. Pass {option('samples', least)}, or use fewer periods."
        )
    counts, room = [1] * len(sizes), max(1, samples // leaves)
    # Small and late periods go first, and leave what they do not use to the others.
    order = sorted(range(len(sizes)), key=lambda k: (sizes[k], -k))
    if math.prod(sizes) <= room:
        return [int(size) for size in sizes]
    for done, k in enumerate(order):
        counts[k] = int(min(sizes[k], room ** (1 / (len(order) - done)) + 1e-9))
        room //= counts[k]
    return counts


def _every_choice(shares: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Each factor's outcome in every combination, the last changing fastest, and their shares."""
    rows = np.arange(math.prod(map(len, shares)))
    choices, joint, stride = [], np.ones(len(rows)), len(rows)
    for share in shares:
        stride //= len(share)
        choices.append(rows // stride % len(share))
        joint *= share[choices[-1]]
    return choices, joint


def _all_of(sources: list[Source]) -> _Branches:
    choices, joint = _every_choice([source.probabilities for source in sources])
    values = [source.outcomes[choice] for source, choice in zip(sources, choices, strict=True)]
    return _Branches(sources, values, joint)


def _hypercube(sources: list[Source], count: int, rng: np.random.Generator) -> _Branches:
    values = [source.at((rng.permutation(count) + rng.random(count)) / count) for source in sources]
    return _Branches(sources, values, np.full(count, 1 / count))


def _without_repeats(part: _Branches) -> _Branches:
    """Equal branches have equal futures, so one node serves for them all."""
    firsts, group = distinct_rows(pd.DataFrame(np.hstack(part.values)))
    values = [values[firsts] for values in part.values]
    return _Branches(part.sources, values, np.bincount(group, part.probabilities))


def _crossed(parts: list[_Branches], sources: list[Source], core: Core, periods: int) -> Drawn:
    choices, joint = _every_choice([part.probabilities for part in parts])
    choices, joint = [choice[joint > 0] for choice in choices], joint[joint > 0]
    nodes, node = [], np.zeros(len(joint), dtype=np.int64)
    for period in range(1, periods - 1):
        for part, choice in zip(parts, choices, strict=True):
            labels = part.labels(period)[choice]
            node = pd.factorize(node * (labels.max() + 1) + labels)[0]
        nodes.append(node)
    draws = {
        source: values[choice]
        for part, choice in zip(parts, choices, strict=True)
        for source, values in zip(part.sources, part.values, strict=True)
    }
    columns: dict[Entry, np.ndarray] = {}
    for source in sources:
        for entry, column in zip(source.entries, draws[source].T, strict=True):
            if source.how != "REPLACE":
                before = columns.get(entry, entry.in_core(core))
                column = before + column if source.how == "ADD" else before * column
            if not np.isfinite(column).all():
                raise source.line.error(f"{entry.name} overflows. Scale its numbers down.")
            columns[entry] = column
    return Drawn(columns, joint / joint.sum(), nodes)


def _tell_of_sample(total: float, rows: int, counts: list[int], seed: int) -> None:
    if math.isinf(total):
        size = "too many scenarios to list"
    else:
        size = f"{total:,.0f} scenarios" if total < 1e12 else f"{total:.1e} scenarios"
    tree = (
        f", as a tree that branches at most {' by '.join(map(str, counts))}"
        if len(counts) > 1
        else ""
    )
    notice(
        f"The problem has {size}, so {rows:,} are drawn by Latin hypercube with seed {seed}{tree}. "
        "Results hold for this sample. Set its size with samples= (--samples).",
        SampleNotice,
    )
