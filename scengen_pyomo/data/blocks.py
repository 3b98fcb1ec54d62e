"""Rows that follow each other in time: block lengths, folds, resamples and standard errors."""

from __future__ import annotations

import math

import numpy as np

from ..support.tolerances import CANCELLATION

_FEWEST_BLOCKS = 5


def block_length(series: np.ndarray) -> int:
    """The number of consecutive rows in a block that is nearly independent of the next.

    It is 6 (tau - 1), where tau is the integrated autocorrelation time from Geyer's (1992) initial
    positive sequence. Independent rows get short blocks.
    """
    count = len(series)
    centred = series - series.mean()
    if count < 2 * _FEWEST_BLOCKS or np.abs(centred).max() <= CANCELLATION * np.abs(series).max():
        return 1
    spectrum = np.fft.rfft(centred / np.abs(centred).max(), 2 * count)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: count - count % 2]
    pairs = (covariances / covariances[0]).reshape(-1, 2).sum(axis=1)
    memory = 2 * pairs[: np.argmax(np.append(pairs, 0) <= 0)].sum() - 1
    return int(np.clip(math.ceil(6 * (memory - 1)), 1, count // _FEWEST_BLOCKS))


def margin_of_error(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The half-width of the weighted mean's `level` bound, by batch means and Student's t."""
    from scipy.special import stdtrit

    blocks = len(values) // block_length(values)
    if blocks < 2:
        return math.inf
    starts = np.arange(blocks) * len(values) // blocks
    sums = np.add.reduceat(weights * (values - weights @ values), starts)
    return float(stdtrit(blocks - 1, level) * np.sqrt(sums @ sums * blocks / (blocks - 1)))


def deal_folds(count: int, folds: int, length: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Disjoint folds of equal size, made of blocks of consecutive rows from all over the table."""
    rounds = max(1, count // (folds * length))
    blocks = np.array_split(np.arange(count), rounds * folds)
    owners = np.concatenate([rng.permutation(folds) for _ in range(rounds)])
    return [
        np.concatenate([blocks[b] for b in np.flatnonzero(owners == fold)]) for fold in range(folds)
    ]


def resample(weights: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """A factor for each row's weight, of mean 1, by the circular block bootstrap.

    With equal weights it is how often the row was drawn. A heavy row counts as several rows, so
    that it is not lost by chance, and a light one, such as a rare case, still counts as one.
    """
    widths = np.maximum(weights / weights.mean(), 1)
    ends = np.cumsum(widths)
    count = round(ends[-1])
    starts = rng.random(-(-count // length)) * ends[-1]
    points = (starts[:, None] + np.arange(length)).ravel()[:count] % ends[-1]
    return np.bincount(np.searchsorted(ends, points), minlength=len(weights)) / widths
