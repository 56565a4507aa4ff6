"""The `two-step` feature set: a standard pulse test, a known charge, a rest, and the test again."""

from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.features.pulse.derived import VOLTAGES
from cellgrade.features.sets import FeatureSet
from cellgrade.features.two_step.coverage import covered_ranges
from cellgrade.features.two_step.logged_pairs import find_pairs
from cellgrade.features.two_step.pair_bench import at_temperature
from cellgrade.features.two_step.pair_features import INPUTS, with_pair_features
from cellgrade.features.two_step.pairing import paired
from cellgrade.readers.schema import SECOND_VOLTAGES

FEATURES = FeatureSet(
    find=find_pairs,
    describe=lambda tests, _: with_pair_features(tests.table),
    inputs=INPUTS,
    published=(*VOLTAGES, *SECOND_VOLTAGES),
    protocol=PULSE.protocol,
    resistance=PULSE.resistance,
    level=PULSE.level,
    curve=(*VOLTAGES, *SECOND_VOLTAGES),
    at_temperature=at_temperature,
    pair=paired,
    covered_ranges=covered_ranges,
)
