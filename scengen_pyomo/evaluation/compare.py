"""`compare`: the quality measures by method and size."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.blocks import block_length, deal_folds, resample
from ..data.table import Kinds, Missing, Table
from ..files.opening import open_table
from ..generators.method import Method
from ..generators.sampling import Sampling
from ..model.problem import Problem, refuse_own_probabilities
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..reduction.methods import as_method
from ..reduction.pools import Pool, decision_key, fill
from ..support.errors import ScengenError, SolveError, check_count, notice
from ..support.parallel import ALONE, world
from .comparison import Comparison
from .judging import judged
from .runs import Run, perform, refuse_later_stages

# A shorter table is more likely a list of cases than a sample of them.
_FEWEST_TO_RESAMPLE = 10


class _Parts(NamedTuple):
    """The data of each of the K sets, as `Run.counts`, and what to call them."""

    counts: Sequence[np.ndarray | None]
    wording: str


def compare(
    problem: Problem,
    data: Any,
    sizes: Iterable[int] = (2, 5, 10, 25),
    *,
    methods: Sequence[str | Method] | Mapping[str, str | Method] = (
        "sampling",
        "copula",
        "selection",
    ),
    sets: int = 10,
    pool: int | Sequence[Mapping[str, float]] = 100,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
    mpi: bool = False,
    folds: bool = False,
) -> Comparison:
    """Measure each method at each size, by the measures of Komora (2024), section 4.1.1.

    Every method makes one set from each of the same K resamples of the rows, and one more from
    all rows. All sets are judged against all rows.

    Args:
        problem: The model.
        data: As for `generate`, and so are `seed`, `weights`, `kinds` and `missing`.
        sizes: The numbers of scenarios.
        methods: Names or options objects, or a dict of them by the label to show.
        sets: K.
        pool: The decisions that score the sets, or how many to find. None of them is fitted.
        mpi: As for `outcomes`.
        folds: Follow the thesis: sampling draws its K sets from all rows, and every other method
            gets only one of K folds for each. That favours sampling unless the table is long.
    """
    refuse_later_stages(problem, "compare")
    sizes = _checked_sizes(sizes)
    labelled = _labelled(methods)
    check_count("sets", sets, least=2)
    check_count("seed", seed, least=0)
    workers = world() if mpi else ALONE
    with workers.all_or_none():
        root = workers.is_root
        table = workers.from_root(open_table(data, weights, kinds, missing) if root else None)
        refuse_own_probabilities(problem, table)
        program = StochasticProgram.of(problem, table.frame, table.weights)
        rng = np.random.default_rng([seed, 1])  # Apart from the training pool's stream.
        evaluator = RecourseEvaluator(program, workers)
        decisions, costs = _scoring_pool(evaluator, table, pool, labelled.values(), rng)
        block = block_length(costs.mean(axis=1))
        if folds:
            parts = _folds(len(table), sets, max(sizes), block, rng)
        else:
            parts = _resamples(table, sets, block, rng)
        runs = _runs(labelled, len(table), parts, sizes, seed, folds)
        made = workers.map(partial(perform, problem, table, decisions), runs, "comparing")
        settings = {
            "rows": f"{len(table):,}",
            "methods": ", ".join(f"{label}: {_worded(o)}" for label, o in labelled.items()),
            "sizes": ", ".join(map(str, sizes)),
            "sets": f"{sets}, from {parts.wording}",
            "pool": f"{len(decisions)} decisions",
            "seed": str(seed),
            "missing": missing,
            "solver": problem.solver,
        } | ({"kinds": str(dict(kinds))} if kinds else {})
        return judged(evaluator, table, table.weights @ costs, runs, made, sets, settings, folds)


def _checked_sizes(sizes: Iterable[int]) -> list[int]:
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not listed:
        raise ScengenError("There is no size to compare. Give some, as in sizes=[2, 5, 10].")
    for size in listed:
        check_count("Each size", size)
    return sorted({int(size) for size in listed})


def _labelled(methods: Sequence[str | Method] | Mapping[str, str | Method]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        labelled = {str(label): as_method(method) for label, method in methods.items()}
    else:
        listed = [methods] if isinstance(methods, str | Method) else list(methods)
        labelled = {options.name: options for options in map(as_method, listed)}
        if len(labelled) < len(listed):
            raise ScengenError(
                "A method is listed twice. Give each a label, as in "
                "methods={'equal': Copula(equal_probabilities=True), 'free': 'copula'}."
            )
    if not labelled:
        raise ScengenError("There is no method to compare. Name one, such as 'copula'.")
    return labelled


def _worded(options: Method) -> str:
    default = vars(type(options)())
    changed = [f"{k}={v!r:.80}" for k, v in vars(options).items() if repr(v) != repr(default[k])]
    return f"{type(options).__name__}({', '.join(changed)})"


def _scoring_pool(
    evaluator: RecourseEvaluator,
    table: Table,
    given: Any,
    methods: Iterable[Method],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Decisions that are feasible in every row and train no method, and their costs by row."""
    methods = list(methods)
    training = [d for options in methods for d in getattr(options, "pool", None) or ()]
    pool = Pool(evaluator, frozenset(map(decision_key, evaluator.first_stage.to_array(training))))
    if isinstance(given, Iterable):
        offered = evaluator.first_stage.to_array(given)
        pool.add(offered)
        if left_out := len(offered) - int(pool.feasible.sum()):
            notice(
                f"Left {left_out} of the pool's {len(offered)} decisions out: each is a "
                "duplicate, trains a method, or is infeasible in some row."
            )
        kept = np.flatnonzero(pool.feasible)
    else:
        check_count("pool", given, least=2)
        fill(pool, table.weights, given, rng)
        kept = np.flatnonzero(pool.feasible)
        needs_own = any(getattr(options, "pool", ()) is None for options in methods)
        if needs_own and 3 < len(kept) < given:  # The model has few decisions, so they are shared.
            kept = kept[::2]
    if not len(kept):
        raise SolveError(
            "No decision that is feasible in every row is left to score the sets with. Pass some "
            "as pool=, or let a penalised slack variable absorb extreme rows."
        )
    return pool.decisions[kept], pool.costs[:, kept]


def _resamples(table: Table, count: int, block: int, rng: np.random.Generator) -> _Parts:
    if len(table) < _FEWEST_TO_RESAMPLE:
        notice(
            f"{len(table)} rows are too few to resample, so the sets' data overlap in full, and "
            "the sets look more stable than they are."
        )
        return _Parts([None] * count, "all rows")
    counts = [resample(table.weights, block, rng) for _ in range(count)]
    return _Parts(counts, "resamples of the rows" + f" in blocks of {block:,}" * (block > 1))


def _folds(rows: int, count: int, largest: int, block: int, rng: np.random.Generator) -> _Parts:
    if rows // count >= largest:
        folds = deal_folds(rows, count, block, rng)
    else:
        notice(
            f"{rows:,} rows are too few for {count} separate folds of {largest} rows, so the folds "
            "overlap and the sets look more stable than they are. Use fewer sets or smaller sizes."
        )
        folds = [(k * rows // count + np.arange(min(largest, rows))) % rows for k in range(count)]
    counts = [np.bincount(fold, minlength=rows) for fold in folds]
    return _Parts(counts, f"folds of {len(folds[0]):,} rows")


def _runs(
    methods: Mapping[str, Method],
    rows: int,
    parts: _Parts,
    sizes: list[int],
    seed: int,
    folds: bool,
) -> list[Run]:
    """For each method, its runs on all rows and then its runs on the parts."""
    runs = []
    for label, options in methods.items():
        possible = [size for size in sizes if size <= rows or not options._takes_rows]
        if possible != sizes:
            notice(f"{label} takes whole rows, so it stops at {rows:,} scenarios.")
        given = [None, *parts.counts]
        if isinstance(options, Sampling):  # One lucky draw from all rows is no ground for advice.
            given = [None] * len(given) if folds else [None] * len(parts.counts) + given[1:]
        for index, counts in enumerate(given if possible else ()):
            runs.append(Run(label, options, counts, possible, seed + 1_000 * index))
    if not runs:
        raise ScengenError(f"The data has {rows:,} rows. Ask for a size no larger.")
    return runs
