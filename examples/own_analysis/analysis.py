"""An analysis of one's own: the serial adjustment filter of Anderson (2003), localized."""

import numpy as np


def analyse(states, predicted, values, variance, taper, between):
    """``states`` and ``predicted`` have a row for each member, and the tapers for each observation."""
    size = states.shape[1]
    both, tapers = np.hstack([states, predicted]), np.hstack([taper, between])
    for j, (value, error) in enumerate(zip(values, variance, strict=True)):
        prior = both[:, size + j]
        mean, spread = prior.mean(), prior.var(ddof=1)
        # The observed value's own update, which moves and narrows its members without reordering them.
        kept = error / (error + spread)
        posterior = value + kept * (mean - value) + np.sqrt(kept) * (prior - mean)
        # Everything else follows by regression.
        slopes = (prior - mean) @ (both - both.mean(axis=0)) / (len(both) - 1) / spread
        both = both + np.outer(posterior - prior, tapers[j] * slopes)
    return both[:, :size]
