"""`compare`: the quality measures by method and size."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import measures
from ..data.blocks import block_length, deal_folds, margin_of_error, resample
from ..data.table import Kinds, Missing, Table
from ..files.opening import open_table
from ..generators.method import Method
from ..generators.sampling import Sampling
from ..model.one_call import one_call
from ..model.problem import Problem, refuse_own_probabilities
from ..model.risk import RiskMeasure, checked_risk, risk_terms, risk_values
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..reduction.methods import as_method
from ..reduction.pools import Pool, decision_key, fill
from ..support.errors import ScengenError, SolveError, check_count, notice
from ..support.output import restores_filters
from ..support.parallel import ALONE, world
from ..support.tolerances import AGREEMENT_TOLERANCE, OBJECTIVE_TOLERANCE, SIZE_ALLOWANCE
from .baselines import exact_optimum, mean_value_decision, wait_and_see_cost
from .comparison import Choice, Comparison
from .runs import Made, Run, perform, refuse_later_stages

# A shorter table is more likely a list of cases than a sample of them.
_FEWEST_TO_RESAMPLE = 10


class _Parts(NamedTuple):
    """The data of each of the K sets, as `Run.counts`, and what to call them."""

    counts: Sequence[np.ndarray | None]
    wording: str


@restores_filters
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
    risk: RiskMeasure | None = None,
) -> Comparison:
    """Compare scenario methods at several sizes, by the measures of Komora (2024), section 4.1.1.

    Every method makes one scenario set from each of several resamples of the rows, and one more
    from all rows. All sets are judged against all rows.

    Args:
        problem: The `Problem`, which must have two stages.
        data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
            `ScenarioSet` or a file's path.
        sizes: The numbers of scenarios to try.
        methods: The methods' names or options objects, or a dict of them by the label to show.
        sets: How many resamples there are, and so how many sets each method makes at each size.
        pool: The decisions that score the sets, or how many to find. No method is fitted to them.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        kinds: The kinds of some columns, by name: "flag", "integer", "ordered", "label",
            "continuous", "constant", or a list of labels in order. The other columns' kinds are
            inferred.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.
        mpi: Share the work among the ranks of `mpiexec`. Every rank must then make the call. Rank
            0's data is used, and each rank gets the whole result.
        folds: Follow the thesis, in which sampling draws its sets from all rows, and every other
            method gets only one fold of the rows for each set. That favours sampling unless the
            table is long.
        risk: `CVaR(...)` or `WorstCase()`. Every objective and gap is then in terms of that risk.

    Returns:
        The measures of each method at each size, and a recommendation.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> found = sg.compare(problem, days, sizes=[1, 3], methods=["selection"], sets=2, pool=3)
        >>> found.recommended, found.decision
        (('selection', 3), {'order': 40.0})
    """
    refuse_later_stages(problem, "compare")
    sizes = _checked_sizes(sizes)
    labelled, risk = _labelled(methods), checked_risk(risk)
    check_count("sets", sets, least=2)
    check_count("seed", seed, least=0)
    workers = world() if mpi else ALONE
    with workers.all_or_none(), one_call(problem) as problem:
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
        made = workers.map(partial(perform, program, risk, table, decisions), runs, "comparing")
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
        settings |= {"risk": repr(risk)} if risk else {}
        truth = risk_values(costs, table.weights, risk)
        return _measured(evaluator, risk, table, truth, runs, made, sets, settings, folds)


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
            infeasible = int((~pool.feasible).sum())
            notice(
                f"Left {left_out} of the pool's {len(offered)} decisions out, so the means are "
                f"over the rest: {left_out - infeasible} are duplicates or train a method, and "
                f"{infeasible} are infeasible in some row."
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


class _Evaluated:
    """Decisions with their costs in every row, and the best of them and of the scoring pool."""

    def __init__(
        self,
        evaluator: RecourseEvaluator,
        risk: RiskMeasure | None,
        table: Table,
        truth: np.ndarray,
        found: Sequence[np.ndarray | None],
    ) -> None:
        pool = Pool(evaluator)
        pool.add(decision for decision in found if decision is not None)
        self._weights, self._stage = table.weights, evaluator.first_stage
        terms = [risk_terms(costs, table.weights, risk) for costs in pool.costs.T]
        self._by_row = dict(zip(map(decision_key, pool.decisions), terms, strict=True))
        means = np.array([table.weights @ own for own in terms])
        self.optimum = float(min(truth.min(), means.min(initial=np.inf)))
        best = terms[np.argmin(means)] if pool.feasible.any() else truth.min()
        # Tolerances are shares of this size, so that the unit of money plays no part.
        # Gains and losses may cancel in the mean, and the best decision may cost nothing at all.
        self.size = float(
            np.sum(table.weights * np.abs(best)) + SIZE_ALLOWANCE * np.median(np.abs(truth))
        )

    def cost(self, decision: np.ndarray | None) -> float:
        if decision is None:
            return math.inf
        mean = float(self._weights @ self._by_row[decision_key(decision)])
        return mean if self.gain(mean, self.optimum) else self.optimum

    def gain(self, worse: float, better: float) -> float:
        return 0.0 if worse - better <= OBJECTIVE_TOLERANCE * self.size else worse - better

    def choice(self, made: Made) -> Choice:
        sign, cost = self._stage.sign, self.cost(made.decision)
        decision, margin = None, math.inf
        if made.decision is not None:
            decision = self._stage.to_dict(made.decision)
            if math.isfinite(cost):
                by_row = self._by_row[decision_key(made.decision)]
                margin = margin_of_error(by_row, self._weights, 0.975)
        return Choice(made.scenarios, sign * made.claims, decision, sign * cost + 0.0, margin)


def _measured(
    evaluator: RecourseEvaluator,
    risk: RiskMeasure | None,
    table: Table,
    truth: np.ndarray,
    runs: list[Run],
    made: list[list[Made]],
    count: int,
    settings: dict[str, str],
    folds: bool,
) -> Comparison:
    """`truth` is the pool's costs on all rows. A method's last `count` runs made its K sets."""
    program, sign = evaluator.program, evaluator.first_stage.sign
    groups: dict[tuple[str, int], list[tuple[Run, Made]]] = {}
    for run, sets in zip(runs, made, strict=True):
        for size, one in zip(run.sizes, sets, strict=True):
            groups.setdefault((run.label, size), []).append((run, one))
    exact, on_means = exact_optimum(program.with_risk(risk)), mean_value_decision(program, table)
    naive = None if on_means is None else evaluator.first_stage.to_array([on_means])[0]
    best = None if exact is None or exact.decision is None else exact.decision[: program.widths[0]]
    found = [one.decision for sets in made for one in sets]
    evaluated = _Evaluated(evaluator, risk, table, truth, [best, naive, *found])
    optimum = evaluated.optimum
    rows = []
    for (label, size), group in groups.items():
        sets = [one for _, one in group[-count:]]
        full = [one for run, one in group if run.counts is None]
        claims, achieved = (
            [one.claims for one in sets],
            [evaluated.cost(one.decision) for one in sets],
        )
        figures = {
            "stability": measures.stability(claims),
            "out_of_sample_gap": measures.out_of_sample_gap(claims, truth),
            "optimality_gap": measures.optimality_gap(achieved, optimum),
            "tau": measures.kendall_tau(claims, truth),
            "full_error": measures.out_of_sample_gap([one.claims for one in full], truth),
            "full_gap": measures.optimality_gap(
                [evaluated.cost(f.decision) for f in full], optimum
            ),
            "infeasible": float(np.isinf(achieved).mean()),
            "seconds": full[0].seconds,
        }
        rows.append({"method": label, "size": size} | figures)
    proven = exact is not None and optimum - exact.bound <= AGREEMENT_TOLERANCE * evaluated.size
    naive_cost = math.nan if naive is None else evaluated.cost(naive)
    return Comparison(
        pd.DataFrame(rows),
        sign * optimum + 0.0,
        "exact" if proven else "best known",
        mean_value=sign * naive_cost + 0.0,
        vss=evaluated.gain(naive_cost, optimum),
        evpi=evaluated.gain(optimum, wait_and_see_cost(program, risk)),
        settings=settings,
        _sign=sign,
        _data=table,
        _truth=sign * truth,
        _choices={key: evaluated.choice(group[0][1]) for key, group in groups.items()},
        _folds=folds,
    )
