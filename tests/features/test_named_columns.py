import numpy as np
import pandas as pd
import pytest

from cellgrade.features.sets import NAMES, feature_set
from cellgrade.readers.schema import FREQUENCY, IMAGINARY_IMPEDANCE, REAL_IMPEDANCE, Recording

CYCLE = [(0, 60), (1, 2700), ("hold", 1800, 600), (0, 1800), (-1, 7800), (0, 600)]
PULSES = [step for amperes in (1, -1, 2, -2, 3) for step in ((amperes, 5), (0, 75))]
PROGRAMS = {
    "pulse": [(0, 10), *PULSES],
    "two-step": [(0, 10), *PULSES, (2, 720), (0, 1500), *PULSES],
    "rpt-pulse": [(0, 60), (0.4, 30), (2, 10), (0, 60)],
    "any-pulse": [(0, 60), (-2, 10), (0, 40)],
    "capacity-pulse": [(0, 60), (-0.1, 20000, 10)],
}


@pytest.mark.parametrize("kind", [name for name in NAMES if name != "table"])
def test_every_column_that_a_feature_set_names_is_made(rc_cell, kind):
    if kind == "eis":
        hertz = np.logspace(4, -2, 40)
        ohms = 0.02 + 0.01 / (1 + 0.1j * hertz)
        sweep = {FREQUENCY: hertz, REAL_IMPEDANCE: ohms.real, IMAGINARY_IMPEDANCE: ohms.imag}
        recording = Recording("spectrum", pd.DataFrame(sweep))
    else:
        series = rc_cell.run(PROGRAMS.get(kind, CYCLE), start_v=3.75)
        recording = Recording("timeseries", series, {"nominal_ah": 2.0})
    found = feature_set(kind)
    table = found.describe(found.find(recording, found.options()), found.options())
    named = {*found.inputs, *found.published, *found.protocol, *found.detail, *found.curve}
    assert (named | {found.resistance, found.level}) - {None, *table.columns} == set()
