"""Models of what another bench, rest or temperature does to the two tests of a pair."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.features.temperature import resistance_factor
from cellgrade.features.two_step.pair_features import joined, second_tests


@dataclass(frozen=True)
class PairBench(Bench):
    """The bench of both tests, and how the second differs from the first."""

    #: How much further the rested voltage rises between the tests than it did in training. A
    #: shorter rest adds to it, and so does a first test after long storage.
    unrelaxed_v: ArrayLike = 0.0
    #: The second response over the first, as where the charge has warmed the cell.
    response_change: ArrayLike = 1.0
    #: Added to `drift_v` in the second test.
    drift_change_v: ArrayLike = 0.0


def pair_on_bench(pairs: pd.DataFrame, bench: PairBench) -> pd.DataFrame:
    """The pairs and their features as that bench would have given them."""
    second_bench = replace(
        bench,
        offset_v=np.add(bench.offset_v, bench.unrelaxed_v),
        response=np.multiply(bench.response, bench.response_change),
        drift_v=np.add(bench.drift_v, bench.drift_change_v),
    )
    return joined(on_bench(pairs, bench), on_bench(second_tests(pairs), second_bench))


def at_temperature(
    pairs: pd.DataFrame, celsius: pd.Series, reference_c: float, sensitivity: float
) -> pd.DataFrame:
    """The pairs as they would have been at the reference temperature."""
    response = resistance_factor(celsius, reference_c, sensitivity)
    return pair_on_bench(pairs, PairBench(response=response))
