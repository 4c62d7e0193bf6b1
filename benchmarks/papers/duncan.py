"""Duncan's multiple range test, on a one-way analysis of variance with groups of one size."""

from typing import NamedTuple

import numpy as np
from scipy.stats import studentized_range


def significant_range(span, freedom, alpha=0.05):
    """Duncan's table, for a difference that spans so many ranked means."""
    return studentized_range.ppf((1 - alpha) ** (span - 1), span, freedom)


class Duncan(NamedTuple):
    means: dict  # in rising order
    subsets: list  # the longest runs of those groups whose means do not differ significantly
    significance: float  # of the whole range


def duncan(samples, alpha=0.05):
    names = sorted(samples, key=lambda name: np.mean(samples[name]))
    values = np.array([samples[name] for name in names], dtype=float)
    (groups, size), means = values.shape, values.mean(axis=1)
    freedom, error = groups * (size - 1), np.sqrt(values.var(axis=1, ddof=1).mean() / size)
    least = {span: error * significant_range(span, freedom, alpha) for span in range(2, groups + 1)}
    subsets, covered = [], -1
    for low in range(groups):
        alike = (k for k in range(low + 1, groups) if means[k] - means[low] <= least[k - low + 1])
        if (high := max(alike, default=low)) > covered:
            subsets.append(names[low : high + 1])
            covered = high
    within = studentized_range.cdf(np.ptp(means) / error, groups, freedom)
    return Duncan(dict(zip(names, means, strict=True)), subsets, 1 - within ** (1 / (groups - 1)))
