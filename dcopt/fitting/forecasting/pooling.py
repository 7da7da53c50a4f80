"""What a catalogue says of each item's effect, by empirical Bayes (Efron and Morris 1973).

True effects are normal about a common centre. Where the estimates call for it, some are zero: a spike and slab.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dcopt.common.values import Array

_SPREADS = np.geomspace(1 / 512, 1, 19)[:, None]  # of true effects, in units of the widest that is plausible
_EVIDENCE = 4  # the gain in log-likelihood that a spike must bring
_JUDGES = 1000  # estimates that settle the spike


class Pool(NamedTuple):
    mean: float  # of all items
    error: float
    centre: float  # with `variance`, the prior of an item that has an effect
    variance: float
    affected: Array  # for each item, the chance of that


def pooled(estimates: Array, errors: Array, widest: float) -> Pool:
    """From estimates and their standard errors, which are infinite for items that show nothing."""
    told, slabs = np.isfinite(errors), (widest * _SPREADS) ** 2
    values, noise = estimates[told], errors[told] ** 2
    inverse = 1 / (noise + slabs)
    precisions = inverse.sum(axis=1) + widest**-2
    means = np.sum(values * inverse, axis=1) / precisions
    fits = np.sum(np.log(inverse) - (values - means[:, None]) ** 2 * inverse, axis=1) / 2
    # Restricted likelihood, under a flat prior on the spread: a few items that happen to agree prove little.
    weights = special.softmax(fits - (np.log(precisions) + (means / widest) ** 2 - np.log(slabs[:, 0])) / 2)
    mean, error, slab = weights @ means, np.sqrt(weights @ (1 / precisions)), np.exp(weights @ np.log(slabs[:, 0]))

    judges = slice(None, None, values.size // _JUDGES + 1)
    some, inverse = values[judges], inverse[:, judges].copy()
    log_odds = _log_odds(some, noise[judges], slabs)
    shares, centres = np.full(slabs.shape, 0.5), np.full(slabs.shape, 2 * mean)
    for _ in range(15):  # of the EM algorithm
        chances = (1 + np.tanh(log_odds(shares, centres) / 2)) / 2  # the logistic function, but quicker
        shares = (chances.sum(axis=1, keepdims=True) + 0.5) / (some.size + 1)
        precision = np.sum(chances * inverse, axis=1) + widest**-2
        centres = (chances * inverse @ some / precision)[:, None]
    mixed = np.log1p(-shares) + np.logaddexp(0, log_odds(shares, centres))
    gains = np.sum(mixed - _log_odds(some, noise[judges], slab)(0.5, mean), axis=1)
    if gains[best := np.argmax(gains)] < _EVIDENCE:
        return Pool(mean, error, mean, slab + error**2, np.ones(told.size))
    affected = np.full(told.size, shares[best, 0])
    affected[told] = special.expit(_log_odds(values, noise, slabs[best])(shares[best], centres[best]))
    return Pool(mean, error, centres[best, 0], slabs[best, 0] + 1 / precision[best], affected)


def _log_odds(values: Array, noise: Array, slab: Array) -> Callable[[Array | float, Array], Array]:
    """From the share of items that have an effect, and its centre, to each item's log-odds of being among them."""
    curvature, fixed = 0.5 / (noise + slab), (values**2 / noise - np.log1p(slab / noise)) / 2
    return lambda share, centre: special.logit(share) + fixed - curvature * (values - centre) ** 2
