"""The charges, rests and voltages that a grader's training pairs support."""

from __future__ import annotations

import pandas as pd

from cellgrade.features.two_step.pair_features import STEP_PCT
from cellgrade.readers.schema import REST_S, STEP_C_RATE

SECOND_RESTED, SAMPLE_DELAY = "second_u1", "sample_delay_s"

#: What is assumed of training pairs that come as a table: PulseBat's protocol.
_AS_IN_PULSEBAT = {REST_S: 1500.0, STEP_C_RATE: 1.0, SAMPLE_DELAY: 0.0}
#: A range leaves out this share of the training pairs at each end, as stray ones.
_STRAY = 0.01
#: The margin on the charge, as a share of it.
_STEP_MARGIN = 0.08
#: The shortest and longest rest over that of training. In PulseBat's cells, a rest of 15 minutes in
#: place of 25 leaves the voltage about 3 mV higher, which training allows for.
_REST_FACTORS = (0.6, 1.6)
#: A slower charge than that of training leaves the cell nearer to rest, and a faster one does not.
_RATE_FACTOR = 1.2
#: The margin on the highest rested voltage.
_VOLTAGE_MARGIN_V = 0.015
#: Training allows for the lag of a log at 10 Hz.
_SAMPLE_DELAY_MARGIN_S = 0.12


def covered_ranges(pairs: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """By column, the lowest and highest value that a grader trained on these pairs covers."""
    known = pairs.reindex(columns=[STEP_PCT, *_AS_IN_PULSEBAT]).astype(float)
    known = known.fillna(_AS_IN_PULSEBAT)
    low, high = known.quantile(_STRAY), known.quantile(1 - _STRAY)
    ranges = {
        STEP_PCT: (low[STEP_PCT] * (1 - _STEP_MARGIN), high[STEP_PCT] * (1 + _STEP_MARGIN)),
        STEP_C_RATE: (0.0, high[STEP_C_RATE] * _RATE_FACTOR),
        REST_S: (low[REST_S] * _REST_FACTORS[0], high[REST_S] * _REST_FACTORS[1]),
        SECOND_RESTED: (0.0, pairs[SECOND_RESTED].max() + _VOLTAGE_MARGIN_V),
        SAMPLE_DELAY: (0.0, high[SAMPLE_DELAY] + _SAMPLE_DELAY_MARGIN_S),
    }
    return {name: (round(float(a), 3), round(float(b), 3)) for name, (a, b) in ranges.items()}


def range_advice(ranges: dict[str, tuple[float, float]]) -> dict[str, str]:
    """By column, how to run a test so that it lies within these `covered_ranges`."""
    if not ranges:
        return {}
    least_pct, most_pct = ranges[STEP_PCT]
    shortest_s, longest_s = ranges[REST_S]
    return {
        STEP_PCT: f"the charge between the tests must be {least_pct:.1f} to {most_pct:.1f} % of "
        "nominal capacity",
        STEP_C_RATE: "the rest must follow a charge, not a discharge, of at most "
        f"{ranges[STEP_C_RATE][1]:.1f}C",
        REST_S: f"the rest after the charge must last {shortest_s / 60:.0f} to "
        f"{longest_s / 60:.0f} minutes",
        SECOND_RESTED: f"the cell must rest at {ranges[SECOND_RESTED][1]:.2f} V or less before the "
        "second test. A fuller one needs a discharge first, or a capacity test",
        SAMPLE_DELAY: "the first sample must follow each switch within "
        f"{ranges[SAMPLE_DELAY][1]:.2f} s",
    }
