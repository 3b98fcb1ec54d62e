"""Primal heuristics for an integer first stage: local search, and diving."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...lp.result import Status
from ...model.risk import risk_weights
from ...support.tolerances import DECISION_TOLERANCE, SOLVER_FEASIBILITY
from .candidate_search import CandidateSearch
from .cut_oracle import Subgradients

_MOST_SINGLES, _MOST_PAIRED = 400, 40
_FIRST_SAMPLE, _SAMPLE_GROWTH = 24, 4
_DOUBT = 1.5  # Standard errors by which a move may lose on a sample, and still go on.
_MOVES_A_STEP = 10
# A step of a dive fixes this share of the fractional variables, and adds this many passes' cuts.
_FIXED_SHARE, _PASSES = 0.1, 2
_MOST_STEPS = 80


def neighbours(search: CandidateSearch) -> Iterator[bool]:
    """Local search: one integer a step up or down, or one up and another down.

    It yields False while every move from the leading decision has been tried.
    """
    bounds = search.bounds
    lost: dict[bytes, float] = {}
    while not bounds.done:
        if (centre := search.leader) is None:
            yield False
            continue
        moves = _moves(search, centre)
        # A move that lost badly from the last centre will hardly win from this one.
        moves = sorted(moves, key=lambda move: lost.get(move.tobytes(), 0.0))
        for count, move in enumerate(moves, start=1):
            lost[move.tobytes()] = loss = _race(search, centre, centre.decision + move)
            if loss <= 0:
                search.take(centre.decision + move)
            if loss <= 0 or count % _MOVES_A_STEP == 0:
                yield True
            if search.leader is not centre or bounds.done:
                break
        else:
            if centre is not search.best or bounds.decision is None:
                search.evaluate_candidate()
                yield True
        while search.leader is centre and not bounds.done:
            yield False


def _moves(search: CandidateSearch, centre: Subgradients) -> list[np.ndarray]:
    """The feasible ones that the cuts leave hope for, best first."""
    stage, x = search.decomposition.stage, centre.decision
    slope = search.decomposition.weights @ centre.slopes
    ups = np.flatnonzero(stage.integer & (x + 1 <= stage.high))
    downs = np.flatnonzero(stage.integer & (x - 1 >= stage.low))
    ups, downs = (
        ups[np.argsort(slope[ups], kind="stable")],
        downs[np.argsort(-slope[downs], kind="stable")],
    )
    pairs = [(up, -1) for up in ups[:_MOST_SINGLES]] + [
        (-1, down) for down in downs[:_MOST_SINGLES]
    ]
    pairs += [
        (up, down) for up in ups[:_MOST_PAIRED] for down in downs[:_MOST_PAIRED] if up != down
    ]
    moves = np.zeros((len(pairs), len(x) + 1), np.int8)
    for move, (up, down) in zip(moves, pairs, strict=True):
        move[up], move[down] = 1, -1
    moves = moves[:, :-1]
    used = (stage.matrix @ (x + moves).T).T
    moves = moves[
        (
            (stage.row_low - SOLVER_FEASIBILITY <= used)
            & (used <= stage.row_high + SOLVER_FEASIBILITY)
        ).all(axis=1)
    ]
    estimates = search.searched.estimates(x + moves)
    order = np.argsort(estimates, kind="stable")
    hope = search.bounds.cutoff if search.decomposition.risk is None else np.inf
    return list(moves[order[estimates[order] < hope]])


def _race(search: CandidateSearch, centre: Subgradients, decision: np.ndarray) -> float:
    """By how much it loses to the centre on a sample of rows, or 0 if it may not."""
    decomposition, size = search.decomposition, _FIRST_SAMPLE
    risk = risk_weights(decomposition.risk)
    while 2 * size < len(decomposition.weights):
        found = decomposition.oracle.subgradients(decision, size)
        weights = decomposition.sample(size)
        if found is None or (value := decomposition.score(found.costs, weights)) == np.inf:
            return np.inf
        loss = value - decomposition.score(centre.costs, weights)
        differences = found.costs - centre.costs
        error = np.linalg.norm(weights * (differences - weights @ differences))
        if loss > _DOUBT * error * (risk.mean + risk.threshold):
            return loss
        size = _SAMPLE_GROWTH * int(np.count_nonzero(weights))
    return 0.0


def dive(search: CandidateSearch) -> Iterator[bool]:
    """From the relaxation to an integer decision, a few variables at a time, with new cuts.

    The cuts are tight only near where they were made, so rounding all at once goes astray.
    """
    bounds, master, stage = search.bounds, search.master, search.decomposition.stage
    x, low, high = search.relaxed, stage.low, stage.high
    for _ in range(_MOST_STEPS):
        if x is None or bounds.done:
            return
        slips = np.where(stage.integer, x.round() - x, 0)
        open_ones = np.flatnonzero(np.abs(slips) > DECISION_TOLERANCE)
        if not len(open_ones):
            search.take(x)
            return
        # Rounding up is the safer way: it mostly adds capacity.
        ranked = open_ones[np.argsort(np.ceil(x[open_ones]) - x[open_ones], kind="stable")]
        chosen, first = ranked[: 1 + int(_FIXED_SHARE * len(ranked))], ranked[:1]
        tries = [
            (chosen, x[chosen].round()),
            (first, np.ceil(x[first])),
            (first, np.floor(x[first])),
        ]
        x = None
        for columns, values in tries:
            lower, upper = low.copy(), high.copy()
            lower[columns], upper[columns] = values, values
            if (x := _settled(search, lower, upper)) is not None:
                low, high = lower, upper
                break
        master.forget()
        yield True


def _settled(search: CandidateSearch, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """The master's optimum within these bounds, after a few more passes."""
    master, bounds = search.master, search.bounds
    for turn in range(_PASSES + 1):
        step = master.solve(low, high, bounds.clock)
        if step.status != Status.OPTIMAL:
            return None
        x, master.threshold = (
            np.clip(step.point[: master.width], low, high),
            step.point[master.width],
        )
        if turn == _PASSES:
            break
        found = search.decomposition.oracle.subgradients(x, len(master.weights))
        if found is None or not master.cut(found):
            break
    return x
