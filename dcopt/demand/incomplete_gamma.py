"""The regularised incomplete gamma function and its inverse, for many rows at once.

SciPy sums a series for one value after another. Summing it for thousands side by side is several
times faster. Large shapes, far tails and short arrays are left to SciPy.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array

_FEWEST, _PIECE = 1000, 8192  # a piece fits the processor's cache
_TERMS = np.array([16, 24, 32, 48, 72])
_FAR = 1e-4  # an upper tail below this would lose digits as 1 − P
_LOG_SHAPES, _SCORES = np.linspace(-3, 4, 141), np.linspace(-3.6, 3.6, 145)


def tail_and_density(shape: Array, x: Array) -> tuple[Array, Array]:
    """Q(a, x), and x^a e^−x / Γ(a), which is the density of log x."""
    density = np.exp(shape * np.log(np.maximum(x, 1e-300)) - x - special.gammaln(shape)) * (x > 0)
    if density.size < _FEWEST:
        return special.gammaincc(shape, x), density
    shapes, points = (np.broadcast_to(each, density.shape).ravel() for each in (shape, x))
    # Enough terms for the last to be below 1e-16 of the sum.
    needed = np.searchsorted(_TERMS, np.maximum(points - shapes, 0) + 8.5 * np.sqrt(points) + 10).astype(np.int8)
    tail, order = np.zeros(points.size), np.argsort(needed, kind="stable")
    for terms, rows in zip(_TERMS.tolist(), np.split(order, np.cumsum(np.bincount(needed, minlength=5))), strict=False):
        for piece in (rows[at : at + _PIECE] for at in range(0, rows.size, _PIECE)):
            tail[piece] = 1 - density.ravel()[piece] * _series(shapes[piece], points[piece], terms)
    left = np.flatnonzero((tail < _FAR) | (shapes > 100))
    tail[left] = special.gammaincc(shapes[left], points[left])
    return tail.reshape(density.shape), density


def _series(shape: Array, x: Array, terms: int) -> Array:
    """Σ x^n / (a (a + 1) ... (a + n)), from the inside out."""
    total, divisor = np.ones(x.size), np.empty(x.size)
    for n in range(terms, 0, -1):
        total *= x
        total /= np.add(shape, n, out=divisor)
        total += 1
    return np.asarray(total / shape)


def inverse(shape: Array, p: Array) -> Array:
    """The x with P(a, x) = p: a guess from a table, corrected by the first three terms of the inverse's series."""
    if np.broadcast(shape, p).size < _FEWEST:
        return np.asarray(special.gammaincinv(shape, p))
    shape, p = np.broadcast_arrays(shape, p)
    row, column = (np.log(shape) - _LOG_SHAPES[0]) * 20, (special.ndtri(p) - _SCORES[0]) * 20
    inside = (row >= 0) & (row < _LOG_SHAPES.size - 1) & (column >= 0) & (column < _SCORES.size - 1)
    x = np.empty(p.shape)
    x[~inside] = special.gammaincinv(shape[~inside], p[~inside])
    shape, p, row, column = shape[inside], p[inside], row[inside], column[inside]
    guess = shape * np.exp(_interpolated(row, column) * np.sqrt(1 + shape) / shape)
    tail, density = tail_and_density(shape, guess)
    step, bend = (p - 1 + tail) / density, shape - guess
    x[inside] = guess * np.exp(step * (1 - step * (bend / 2 - step * (2 * bend * bend + guess) / 6)))
    return x


def _interpolated(row: Array, column: Array) -> Array:
    table, top, left = _guesses(), row.astype(np.intp), column.astype(np.intp)
    corner, down, across = top * _SCORES.size + left, row - top, column - left
    upper = table[corner] * (1 - across) + table[corner + 1] * across
    lower = table[corner + _SCORES.size] * (1 - across) + table[corner + (_SCORES.size + 1)] * across
    return np.asarray(upper + (lower - upper) * down)


@cache
def _guesses() -> Array:
    """a log(x / a) / √(1 + a), which is smooth and of order 1, by log a and by the normal score of p."""
    shapes = np.exp(_LOG_SHAPES)[:, None]
    x = special.gammaincinv(shapes, special.ndtr(_SCORES))
    return np.asarray(shapes * np.log(x / shapes) / np.sqrt(1 + shapes)).ravel()
