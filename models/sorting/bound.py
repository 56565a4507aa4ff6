"""How many wrong repurposes a lot may hold, given that errors come together."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Rows
from cellgrade.models.sorting.rounds import Round

#: The probability with which a lot has no more wrong repurposes than its bound.
BOUND_PROBABILITY = 0.9
_DRAWS = 2000
#: Cells drawn at once, to limit the memory.
_CELLS_AT_ONCE = 1000
#: The least correlation between any two cells' errors: all rest on one model, which may be wrong.
_LEAST_CORRELATION = 0.1
#: A rare fault can escape every measurement. So many cases of one are supposed among the measured
#: cells, and each cell's risk grows by their share.
_UNSEEN_CASES = 0.25


def most_wrong_repurposes(rounds: Iterable[Round]) -> int:
    """The bound for a lot, from the round of each of its series."""
    random = np.random.default_rng(0)
    counts = np.zeros(_DRAWS, int)
    for each in rounds:
        if each.estimates is None:
            continue
        rows = np.flatnonzero((each.decision == "repurpose") & ~each.measured)
        unseen_share = _UNSEEN_CASES / max(each.measured.sum(), 1)
        counts += _wrong_counts(
            risk=1 - each.chance[rows] * (1 - unseen_share),
            group=each.origins.group[rows],
            own_share=each.estimates.own_share[rows],
            group_share=each.estimates.group_share[rows],
            random=random,
        )
    return int(np.quantile(counts, BOUND_PROBABILITY, method="higher"))


def _wrong_counts(
    risk: Array, group: Rows, own_share: Array, group_share: Array, random: np.random.Generator
) -> NDArray:
    """How many of these verdicts are wrong, in each of many lots that fit the measurements.

    Each is wrong with its `risk`. Its error is a sum of three normal terms (a Gaussian copula): its
    own, one for its group, and one for the whole series. The shares are those of a `Posterior`.
    """
    of_series = np.maximum((1 - own_share) * (1 - group_share), _LEAST_CORRELATION)
    of_group = np.minimum((1 - own_share) * group_share, 1 - of_series)
    of_cell = np.maximum(1 - of_series - of_group, 0)
    groups, group = np.unique(group, return_inverse=True)
    series_errors = random.standard_normal((_DRAWS, 1))
    group_errors = random.standard_normal((_DRAWS, len(groups)), np.float32)

    counts = np.zeros(_DRAWS, int)
    for start in range(0, len(risk), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        errors = np.sqrt(of_cell[part]) * random.standard_normal((_DRAWS, len(risk[part])))
        errors += np.sqrt(of_group[part]) * group_errors[:, group[part]]
        errors += np.sqrt(of_series[part]) * series_errors
        counts += (errors < special.ndtri(risk[part])).sum(axis=1)
    return counts
