"""`backtest`: what conditioning would have been worth, period by period."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..algorithms.solution import SDDP
from ..data.families import family_of
from ..data.table import Kinds, Missing
from ..forecasting.dates import date_columns, place_date, read_dates, worded
from ..forecasting.encoding import holds_numbers
from ..forecasting.history import History, open_history, read_history, require_rows, settled
from ..forecasting.holidays import read_holidays
from ..generators.method import Method
from ..generators.trees.request import is_branching
from ..model.one_call import one_call
from ..model.problem import Problem, check_problem, refuse_averages
from ..model.risk import RiskMeasure, checked_risk
from ..model.stages import listed
from ..program.stochastic_program import StochasticProgram
from ..reduction.by_cost import ByCost
from ..reduction.methods import as_method
from ..support.errors import DataError, ModelError, ScengenError, check_count, listing, notice
from ..support.output import restores_filters
from ..support.parallel import ALONE, world
from ..support.tolerances import PROBABILITY_TOLERANCE
from .backtest_levels import with_shared_allowances
from .backtest_result import LEVELS, Backtest
from .carrying import Carry, with_state
from .own_forecasts import OwnForecaster, own_forecasts
from .walk_forward import Decider, Period, Walk

_EFFORT = 0.1
_REFITS_A_HISTORY, _LONGEST_PIECE, _MOST_NOTICES = 20, 16, 3


@restores_filters
def backtest(
    problem: Problem,
    data: Any,
    known: Iterable[Hashable] | Hashable | None = None,
    n: int | Sequence[int] | None = 10,
    *,
    start: Any = 0.75,
    method: str | Method | SDDP | None = None,
    ahead: int = 1,
    refit: int | None = None,
    time: Hashable | None = None,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
    risk: RiskMeasure | None = None,
    mpi: bool = False,
    carry: Mapping[Hashable, str] | None = None,
    initial: Mapping[Hashable, Any] | None = None,
    holidays: Any = None,
    forecaster: OwnForecaster | None = None,
) -> Backtest:
    """Decide each period from the past alone, and evaluate that decision on what came.

    A period's decision comes from `condition`, `generate` and `solve`. It is compared with the
    decisions for the point forecast, for all past rows unweighted, and for perfect information.

    Args:
        problem: The `Problem`. With `later_stages`, each period gets a policy, which is simulated
            on the row that came.
        data: The history, with a row for each period. It is a DataFrame or a file's path. Without
            dates, its rows must be in time order.
        known: The covariates, which are the columns that are known when a period is decided. By
            default they are the dates alone.
        n: How many scenarios, or None for the whole conditioned table. With `later_stages` it is a
            tree's branching, or the number of SDDP's nodes in a stage.
        start: The first period to decide: a share of the rows, a number of rows, or a date.
        method: How `generate` makes the scenarios. The default is "auto" with a tenth of its usual
            budget, since it runs in every period. With `later_stages` it may be `SDDP(...)`.
        ahead: How many periods ahead to decide. It is 1 if the previous row is known by then, 2 if
            only the one before that is, and so on.
        refit: The number of periods between fits of the forecast. Recent values are always up to
            date. By default it is a twentieth of the rows before the start.
        time: The column of dates, or of the periods' numbers. By default it is the known one that
            holds dates.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        kinds: The kinds of some columns, by name: "flag", "integer", "ordered", "label",
            "continuous", "constant", or a list of labels in order. The other columns' kinds are
            inferred.
        missing: What to do with missing cells in the uncertain columns: "error", "drop" their rows,
            "fill" them from earlier rows, or "keep" them. Known columns may always have some.
        risk: A risk measure to decide with. The results are still the plain objective.
        mpi: Share the work among the ranks of `mpiexec`. Every rank must then make the call. Rank
            0's data is used, and each rank gets the whole result.
        carry: What is carried from period to period. It maps a column that the model reads to the
            variable or expression that it comes from in the period before, as in `{"opening":
            "closing"}`. Each policy keeps its own.
        initial: The carried columns' values in the first period. An indexed column takes a dict by
            index.
        holidays: A country such as "US", a region such as "DE-BY", or a list of dates, whose effect
            the forecast learns.
        forecaster: Your own forecaster, to compare with `condition`. `forecaster(history, given)`
            gets a DataFrame of the past rows and a dict of the period's known cells. It returns a
            `ScenarioSet`, a table of scenarios or of quantiles, or a dict of point forecasts.

    Returns:
        Each policy's objective in each period, and the savings with their confidence intervals.

    Examples:
        With the newsvendor `problem`, from the example of `Problem`:

        >>> history = pd.DataFrame({"sunny": [0, 1] * 20, "demand": [10, 50, 12, 52] * 10})
        >>> result = sg.backtest(problem, history, known=["sunny"], n=None, start=36)
        >>> result.values["foresight"].tolist(), result.saving > 0
        ([10.0, 50.0, 12.0, 52.0], True)
    """
    check_problem(problem)
    check_count("refit", 1 if refit is None else refit)
    check_count("ahead", ahead)
    check_count("seed", seed, least=0)
    options, risk = _method(problem, n, method, seed), checked_risk(risk)
    carried = Carry.of(carry, initial)
    if carried.sources and ahead > 1:
        raise ScengenError(
            "What is carried is known only when the period before is over, so ahead must be 1."
        )
    workers = world() if mpi else ALONE
    with workers.all_or_none(), one_call(problem) as problem:
        plan = None
        if workers.is_root:
            history, labels, dated = _ordered(data, known, time, weights, kinds, missing, carried)
            rows = _periods(history, _first(start, labels, dated), ahead)
            days_off, own = read_holidays(holidays, history.dates), None
            if forecaster is not None:
                own = own_forecasts(forecaster, history, labels, rows, ahead)
            plan = history, labels, rows, days_off, own
        history, labels, rows, days_off, own = workers.from_root(plan)
        refit = refit or max(1, int(rows[0]) // _REFITS_A_HISTORY)
        decider = Decider(_opened(problem, history, rows, carried), n, options, risk, seed)
        walk = Walk(history, labels, decider, int(rows[0]), ahead, refit, carried, days_off, own)
        if carried.sources:  # Each period waits for the one before it.
            periods = workers.from_root(walk.over(rows) if workers.is_root else None)
        else:
            built = decider.program.compiler().rows
            before = built.seconds
            parts = workers.map(walk.over, _pieces(rows, refit, workers.cores), "backtesting")
            periods = [one for part in parts for one in part]
            # What other processes spent on building counts towards the notice too.
            elsewhere = before + sum(period.seconds for period in periods) / workers.cores
            built.seconds = max(built.seconds, elsewhere)
    _pass_on_notices(periods, labels.iloc[rows])
    if not problem.on_average:
        return _result(walk, rows, periods)
    periods, averages = with_shared_allowances(
        decider.program, periods, history.weights[rows], walk.policies
    )
    return replace(_result(walk, rows, periods), averages=averages)


def _method(problem: Problem, n: Any, method: Any, seed: int) -> Method | SDDP:
    """The options by which a table becomes a decision, once `n` is known to suit them."""
    by_sddp = method == "sddp" or isinstance(method, SDDP)
    if problem.later_stages and is_branching(n) and not by_sddp:
        return as_method("copula" if method in (None, "auto") else method)
    check_count(
        "The number of nodes" if by_sddp else "The number of scenarios", 1 if n is None else n
    )
    if not problem.later_stages:
        if by_sddp:
            raise ScengenError("SDDP is for a problem with later_stages. Leave the method out.")
        return ByCost(effort=_EFFORT) if method is None else as_method(method)
    if method is not None and not by_sddp:
        raise ScengenError(
            "With later_stages, a method makes a tree. Give its branching, as in n=(4, 3, 3) "
            "(-n 4,3,3), or leave the method out to use SDDP."
        )
    return method if isinstance(method, SDDP) else SDDP(nodes=n, seed=seed)


def _ordered(
    data: Any,
    known: Any,
    time: Any,
    weights: Any,
    kinds: Kinds | None,
    missing: Missing,
    carry: Carry,
) -> tuple[History, pd.Series, bool]:
    """The history in time order, what to call each row, and whether those names are its times."""
    frame, row_weights = open_history(data, weights)
    frame = carry.without_columns(frame)
    dated = date_columns(frame, [name for name in frame if name not in (kinds or {})])
    given = [name for name in listed(() if known is None else known) if not carry.is_carried(name)]
    names = given or dated[: time is None]
    if not names and time is None:
        raise DataError(
            "Nothing is known of the periods, and no column holds dates. Name what is known "
            "ahead with known= (--known), or the periods' numbers with time= (--time)."
        )
    history = read_history(frame, row_weights, names, time, kinds, missing)
    clock = history.time if history.time is not None else next(iter(dated), None)
    if history.time is None and clock is not None:  # Dates that are not used still set the order.
        history = history.take(read_dates(frame[clock])[1])
    history = settled(history)
    labels = pd.Series(frame.index + 1, name="row") if clock is None else frame[clock]
    return history, labels[history.frame.index], clock is not None


def _first(start: Any, labels: pd.Series, dated: bool) -> int:
    if isinstance(start, numbers.Integral) and not isinstance(start, bool) and int(start) > 0:
        first = int(start)
    elif isinstance(start, numbers.Real) and 0 < float(start) < 1:
        first = math.floor(float(start) * len(labels) + PROBABILITY_TOLERANCE * len(labels))
    elif dated and start is not None and not isinstance(start, numbers.Number):
        first = place_date(start, labels.rename("start"), read_dates(labels)[0]).earlier_rows
    else:
        raise ScengenError(
            f"start cannot be {start!r}. Give a share of the rows such as 0.75, a number of rows"
            f"{', or a date' * dated}."
        )
    if first >= len(labels) > 0:
        raise DataError(
            f"start={start!r} leaves no period to decide: the history's {len(labels):,} rows end "
            f"at {worded(labels.iloc[-1])}. Start earlier."
        )
    return first


def _periods(history: History, first: int, ahead: int) -> np.ndarray:
    """The rows to decide. What the user should know of them is said here, once."""
    cure = "Start later, with start= (--start), or give more rows."
    require_rows(max(first - ahead + 1, 0), " before the first decision", cure)
    rows, frame = np.arange(first, len(history)), history.frame
    for name in history.known:
        cells = frame[name]
        if not holds_numbers(cells, history.kinds.get(name)):
            new = cells.iloc[first:][~cells.iloc[first:].isin(cells.iloc[:first])].dropna()
            if len(new):
                notice(
                    f"Column {name!r} has labels that are unseen before the start: "
                    f"{listing(new.unique().tolist(), 4)}. The model gets them as they are, but "
                    "they tell the forecasts nothing until they have been learned from."
                )
    if history.missing == "keep":
        return rows
    whole = frame[history.uncertain].iloc[rows].notna().all(axis=1).to_numpy()
    if not whole.any():
        raise DataError("Every period from the start on has a missing outcome. Start earlier.")
    if not whole.all():
        notice(f"Skipped {np.sum(~whole):,} periods, as what came is not all recorded.")
    if holes := int(frame[history.known].iloc[rows[whole]].isna().any(axis=1).sum()):
        notice(
            f"A known cell is missing in {holes:,} periods. It is uncertain when they are decided, "
            "and takes the last value before it when they are evaluated."
        )
    return rows[whole]


def _opened(
    problem: Problem, history: History, rows: np.ndarray, carry: Carry
) -> StochasticProgram:
    """The program on the history's whole rows, traced or built before the workers part ways."""
    frame = history.frame if history.missing == "keep" else history.frame.ffill().dropna()
    program = StochasticProgram.of(problem, with_state(frame, carry.initial), keeps_averages=True)
    if carry.sources:
        refuse_averages(problem, "A backtest that carries a state")
        carry.check(program)
    elif program.work.on_arrays and program.closed_form is None:
        with suppress(ModelError):  # It comes up again, with its period.
            program.on(frame[frame.index.isin(history.frame.index[rows])]).compile(ALONE)
    return program


def _pieces(rows: np.ndarray, refit: int, workers: int) -> list[np.ndarray]:
    """Runs of periods that share a fit, short enough to keep all workers and the bar moving."""
    length = min(math.ceil(len(rows) / (3 * workers)), max(_LONGEST_PIECE, len(rows) // 200))
    blocks = np.split(rows, np.flatnonzero(np.diff((rows - rows[0]) // refit)) + 1)
    return [piece for block in blocks for piece in np.array_split(block, -(-len(block) // length))]


def _pass_on_notices(periods: list[Period], labels: pd.Series) -> None:
    alike: dict[str, list[str]] = {}
    for period, label in zip(periods, labels, strict=True):
        for kind, text in {re.sub(r"[\d.,]+", "", text): text for text in period.notices}.items():
            alike.setdefault(kind, []).append(f"{worded(label)}: {text}")
    for first, *others in list(alike.values())[:_MOST_NOTICES]:
        notice(f"In period {first}" + f" Likewise in {len(others):,} more." * bool(others))


def _result(walk: Walk, rows: np.ndarray, periods: list[Period]) -> Backtest:
    history, decider = walk.history, walk.decider
    index, sign = pd.Index(walk.labels.iloc[rows]), decider.program.first_stage.sign
    values = pd.DataFrame([sign * period.costs + 0.0 for period in periods], index, walk.policies)
    cells = pd.MultiIndex.from_product([index, walk.measured], names=[index.name, "column"])
    names = ["actual", *(f"{level:.0%}" for level in LEVELS), "below", "equal"]
    ranges = pd.DataFrame(np.vstack([period.ranges for period in periods]), cells, names)
    known = [history.time, *map(family_of, history.known)]
    if isinstance(decider.method, SDDP):
        made = repr(decider.method)
    else:
        made = f"{decider.size} from {decider.method.name}" if decider.size else ""
    carried = ", ".join(f"{name} from {source}" for name, source in walk.carry.sources.items())
    settings = {
        "known": ", ".join(str(name) for name in dict.fromkeys(known) if name is not None),
        "scenarios": made or "the whole conditioned table",
        "rows before the start": f"{walk.first:,}",
        "ahead": str(walk.ahead),
        "refit": str(walk.refit),
        "seed": str(decider.seed),
        "missing": history.missing,
        "solver": decider.program.problem.solver,
    } | ({"risk": repr(decider.risk)} if decider.risk else {})
    if walk.holidays:
        settings["holidays"] = walk.holidays.source
    states = None
    if carried:
        settings["carried"] = carried
        owners = pd.MultiIndex.from_product([walk.policies, list(walk.carry.initial)])
        lines = [[x for state in one.openings for x in state.values()] for one in periods]
        states = pd.DataFrame(lines, index, owners)
    return Backtest(
        values,
        pd.DataFrame([period.decision or {} for period in periods], index),
        ranges,
        settings,
        states,
        _sign=sign,
        _weights=history.weights[rows],
    )
