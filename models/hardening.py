"""Making an estimator blind to the bench: perturbed training tests, and a final correction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features import pulse, two_step
from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.features.sets import FeatureSet
from cellgrade.features.two_step.pair_bench import PairBench, pair_on_bench
from cellgrade.models.predictors import Array, Network
from cellgrade.models.splits import sample_rows

#: The shortest and longest time constant of a cell's own drift.
_DRIFT_S = (30, 400)
#: The mean effect of a bench is measured on this many tests.
_PROBE_ROWS = 500
#: The correction brings the mean effect of each look-alike within this much SOH. Coarse tests have
#: little else to go by, so there it costs more accuracy.
_MOST_SHIFT, _MOST_COARSE_SHIFT = 0.002, 0.0035
_RIDGE = 0.02  # on unit variances; keeps the correction off directions that the tests barely span


@dataclass(frozen=True)
class Benches:
    """The benches on which an estimator of one kind of test is to hold."""

    #: Gives feature rows as a bench would have measured them.
    on_bench: Callable[[pd.DataFrame, Any], pd.DataFrame]
    #: The bench of the training tests, which changes nothing.
    home: Bench
    #: For each field of the bench, the range from which every training test gets a value.
    ranges: dict[str, tuple[float, float]]
    #: Benches at the ends of the ranges to hold over, whose effect looks a little like a change of
    #: health. Perturbing leaves some of it in the estimate, and the correction cancels that.
    #: No two may be ends of one range: to cancel both, the correction would grow without bound.
    look_alikes: tuple[dict[str, float], ...]
    #: The other ends. Like the look-alikes, they must not make a batch seem to have drifted.
    other_ends: tuple[dict[str, float], ...]

    def perturbed(self, table: pd.DataFrame, seed: int, resolution_v: float) -> pd.DataFrame:
        """Each test once, on a bench of its own."""
        random = np.random.default_rng(seed)
        drawn = {name: random.uniform(*span, len(table)) for name, span in self.ranges.items()}
        drift_s = _DRIFT_S[0] * (_DRIFT_S[1] / _DRIFT_S[0]) ** random.random(len(table))
        return self._on(table, drawn | {"drift_s": drift_s}, resolution_v)

    def mean_effects(
        self, table: pd.DataFrame, resolution_v: float, measure: Callable[[pd.DataFrame], Array]
    ) -> Array:
        """How far each look-alike, and then each other end, moves the mean of what is measured."""
        table = table.iloc[sample_rows(table["group"].to_numpy(str), _PROBE_ROWS, 0)]
        at_home, *at_ends = (
            measure(self._on(table, changes, resolution_v)).mean(axis=0)
            for changes in ({}, *self.look_alikes, *self.other_ends)
        )
        return np.array(at_ends) - at_home

    def correction(self, shifts: Array, moves: Array, x: Array, coarse: bool) -> Network | None:
        """The linear term of least variance that cancels what the look-alikes still do on average.

        `shifts` and `moves` are the `mean_effects` on the estimate and on the inputs `x`.
        """
        shifts, moves = shifts[: len(self.look_alikes)], moves[: len(self.look_alikes)]
        most = _MOST_COARSE_SHIFT if coarse else _MOST_SHIFT
        excess = shifts - shifts.clip(-most, most)
        if not excess.any():
            return None
        directions = np.linalg.solve(np.cov(x.T) + _RIDGE * np.eye(x.shape[1]), moves.T)
        slopes = -directions @ np.linalg.lstsq(moves @ directions, excess)[0]
        return Network.linear(slopes, -float(x.mean(axis=0) @ slopes))

    def _on(
        self, table: pd.DataFrame, changes: dict[str, Any], resolution_v: float
    ) -> pd.DataFrame:
        return self.on_bench(table, replace(self.home, **changes, resolution_v=resolution_v))


#: The ranges are about half again as wide as those to hold over, since a model leans on an effect
#: most towards the ends of the range that it has seen.
_OF_ONE_TEST = Benches(
    on_bench,
    Bench(),
    ranges={
        "leads": (-0.22, 0.42),
        "offset_v": (-0.006, 0.006),
        "drift_v": (-0.0036, 0.0016),
        "lag": (-0.03, 0.15),
    },
    look_alikes=({"leads": 0.3}, {"lag": 0.1}, {"drift_v": -0.003, "drift_s": 50}),
    other_ends=({"drift_v": -0.003, "drift_s": 120}, {"drift_v": -0.003, "drift_s": 300}),
)
#: Two steps can do without the size of the response, and so ignore how warm the cell is.
_OF_TWO_STEPS = Benches(
    pair_on_bench,
    PairBench(),
    ranges=_OF_ONE_TEST.ranges
    | {
        "response": (0.83, 1.17),
        "response_change": (0.98, 1.02),
        "drift_change_v": (-0.002, 0.002),
        "unrelaxed_v": (-0.004, 0.004),
    },
    look_alikes=(*_OF_ONE_TEST.look_alikes, {"response": 0.9}),
    other_ends=(*_OF_ONE_TEST.other_ends, {"response": 1.1}, {"unrelaxed_v": 0.004}),
)
#: The kinds of test for which other benches are modelled.
BENCHES: dict[FeatureSet, Benches] = {
    pulse.FEATURES: _OF_ONE_TEST,
    two_step.FEATURES: _OF_TWO_STEPS,
}
