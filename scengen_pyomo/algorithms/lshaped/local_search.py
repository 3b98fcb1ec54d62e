"""Local improvement: one integer a step up or down, or one up and another down."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .candidate_search import CandidateSearch
from .cut_oracle import Subgradients

_MOST_SINGLES, _MOST_PAIRED = 400, 40
_FIRST_SAMPLE, _SAMPLE_GROWTH = 24, 4
_DOUBT = 1.5  # Standard errors by which a move may lose on a sample, and still go on.
_MOVES_A_STEP = 10


def neighbours(search: CandidateSearch) -> Iterator[bool]:
    """Yields False while every move from the leading decision has been tried."""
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
                search.judge_candidate()
                yield True
        while search.leader is centre and not bounds.done:
            yield False


def _moves(search: CandidateSearch, centre: Subgradients) -> list[np.ndarray]:
    """Those that keep the first stage's rules and that the cuts leave hope for, best first."""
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
    moves = moves[((stage.row_low - 1e-7 <= used) & (used <= stage.row_high + 1e-7)).all(axis=1)]
    estimates = search.searched.estimates(x + moves)
    order = np.argsort(estimates, kind="stable")
    hope = search.bounds.cutoff if search.decomposition.risk is None else np.inf
    return list(moves[order[estimates[order] < hope]])


def _race(search: CandidateSearch, centre: Subgradients, decision: np.ndarray) -> float:
    """By how much it loses to the centre on a sample of rows, or 0 if it may not."""
    decomposition, size = search.decomposition, _FIRST_SAMPLE
    while 2 * size < len(decomposition.weights):
        found = decomposition.rows.subgradients(decision, size)
        weights = decomposition.sample(size)
        if found is None or (value := decomposition.score(found.costs, weights)) == np.inf:
            return np.inf
        loss = value - decomposition.score(centre.costs, weights)
        differences = found.costs - centre.costs
        error = np.linalg.norm(weights * (differences - weights @ differences))
        if loss > _DOUBT * error * (1 + (decomposition.risk.weight if decomposition.risk else 0)):
            return loss
        size = _SAMPLE_GROWTH * int(np.count_nonzero(weights))
    return 0.0
