"""A few points whose weighted mean is nearest the origin, by greedy steps and exchanges.

With G the points' inner products plus a ridge, the least p'Gp over weights that sum to 1 is
1 / (1'G^-1 1). Adding or dropping a point changes that by a closed form, so every exchange is
scored at once. The best few are then tried with the weights kept above their floors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..support.tolerances import CHOLESKY_JITTER, LEAST_IMPROVEMENT, SAME_PROBABILITY, TINY_DIVISOR

_TRIED_EXCHANGES = 6
_LARGEST_GREEDY = 60
_WORK = 1e9


@dataclass(frozen=True, eq=False)
class Subset:
    members: np.ndarray
    probabilities: np.ndarray
    loss: float


@dataclass(frozen=True, eq=False)
class Search:
    """A search among `points`. `ridge` favours even probabilities, for what they do not show."""

    points: np.ndarray
    floors: np.ndarray
    ridge: float
    pinned: np.ndarray

    def run(self, size: int, start: np.ndarray, rng: np.random.Generator) -> Subset:
        """The pinned points, those of `start` that fit, and others, then improved by exchanges."""
        extra = start[~np.isin(start, self.pinned)]
        members = np.concatenate([self.pinned, extra])[:size]
        wanted = size if size > _LARGEST_GREEDY else 1
        if len(members) < wanted:
            others = rng.permutation(np.setdiff1d(np.arange(len(self.points)), members))
            members = np.concatenate([members, others[: wanted - len(members)]])
        subset = self.weighed(members)
        while len(subset.members) < size:
            trials = self._moves(subset, exchange=False)
            subset = min(map(self.weighed, trials), key=lambda trial: trial.loss)
        for _ in range(min(4 * size, int(_WORK / (size**2 * (len(self.points) + 10 * size))))):
            trials = self._moves(subset, exchange=True)
            better = (
                t
                for t in map(self.weighed, trials)
                if t.loss < subset.loss * (1 - LEAST_IMPROVEMENT)
            )
            if (found := next(better, None)) is None:
                break
            subset = found
        return subset

    def weighed(self, members: np.ndarray) -> Subset:
        chosen = self.points[members]
        gram = chosen @ chosen.T + self.ridge * np.eye(len(members))
        probabilities = best_probabilities(gram, self.floors[members])
        return Subset(members, probabilities, float(probabilities @ gram @ probabilities))

    def _moves(self, subset: Subset, exchange: bool) -> list[np.ndarray]:
        """The most promising subsets with one point added, or with one exchanged."""
        members, floors = subset.members, self.floors[subset.members]
        active = subset.probabilities > floors + SAME_PROBABILITY
        active[np.argmax(subset.probabilities)] = True
        # Members held at their floors only shift the target.
        shift = floors[~active] @ self.points[members[~active]] / (1 - floors[~active].sum())
        points = self.points + shift
        chosen = points[members[active]]
        products = points @ chosen.T
        inverse = np.linalg.inv(products[members[active]] + self.ridge * np.eye(len(chosen)))
        pull, reach = inverse.sum(axis=1), products @ inverse
        # What a new point adds to 1'G^-1 1 is lack^2 / novelty, if its weight is to be positive.
        lack = 1 - products @ pull
        novelty = np.einsum("ij,ij->i", points, points) - np.einsum("ij,ij->i", reach, products)
        novelty = np.maximum(novelty, 0) + self.ridge
        gains = np.maximum(lack, 0) ** 2 / novelty
        gains[members] = -np.inf
        newcomers = _largest(gains)
        if not exchange:
            return [np.append(members, new) for new in newcomers[:3]]
        if len(members) == 1:  # Nothing is left to score against once it is dropped.
            nearest = np.argmin(np.einsum("ij,ij->i", points, points), keepdims=True)
            return [] if len(self.pinned) else [nearest]
        free = ~np.isin(members, self.pinned)
        idle = np.flatnonzero(free & ~active)
        trials = [_replaced(members, idle[0], new) for new in newcomers[:2]] if len(idle) else []
        own = np.diag(inverse)
        gains = np.maximum(lack[:, None] + reach * (pull / own), 0) ** 2
        gains /= novelty[:, None] + reach**2 / own
        gains -= pull**2 / own
        gains[members], gains[:, ~free[active]] = -np.inf, -np.inf
        for flat in _largest(gains.ravel()):
            new, old = divmod(int(flat), len(chosen))
            if gains[new, old] > 0:
                trials.append(_replaced(members, np.flatnonzero(active)[old], new))
        return trials


def _largest(values: np.ndarray) -> np.ndarray:
    count = min(_TRIED_EXCHANGES, len(values))
    top = np.argpartition(values, -count)[-count:]
    top = top[np.lexsort((top, -values[top]))]
    return top[values[top] > -np.inf]


def _replaced(members: np.ndarray, position: int, new: int) -> np.ndarray:
    changed = members.copy()
    changed[position] = new
    return changed


def best_probabilities(gram: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Minimise p' gram p over p >= floors with sum(p) = 1, for a positive definite `gram`."""
    size = len(floors)
    # p = mix @ q maps the plain simplex onto the one with floors.
    mix = floors[:, None] + (1 - floors.sum()) * np.eye(size)
    scale = np.trace(gram) / size + TINY_DIVISOR
    root = np.linalg.cholesky(gram / scale + CHOLESKY_JITTER * np.eye(size)).T
    # With a last row that asks for a sum of 1, the least-squares answer is a multiple of q.
    system = np.vstack([root @ mix, np.ones(size)])
    shares = nnls(system, np.eye(1, size + 1, size)[0], maxiter=30 * size + 100)[0]
    return mix @ (shares / shares.sum())
