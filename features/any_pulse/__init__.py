"""The `any-pulse` feature set: any pattern of pulses and rests, learned from the files."""

from cellgrade.features.any_pulse.blocks import find_blocks
from cellgrade.features.any_pulse.protocol import Protocol
from cellgrade.features.any_pulse.readings import LEVEL
from cellgrade.features.sets import FeatureSet
from cellgrade.features.temperature import scaled_resistances

FEATURES = FeatureSet(
    find=find_blocks,
    describe=lambda tests, _: tests.table,
    inputs=(),
    resistance="resistance_ohm",
    level=LEVEL,
    options=Protocol,
    at_temperature=lambda table, *conditions: scaled_resistances(
        table, list(table.filter(regex=r"^step\d+_.*_ohm$")), *conditions
    ),
)
