"""The pairs in one cell's cycler file or step log, which shows the charge and the rest itself."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.phases import find_phases, segment, step_currents
from cellgrade.features.pulse.find import find_pulse_tests
from cellgrade.features.sets import Options
from cellgrade.features.two_step.pairing import UNPAIRED, choose_partners, with_partners
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import NET_CHARGE, REST_S, STEP_C_RATE, Recording, Tests

#: A charge or discharge of under this share of nominal capacity does not end a rest.
_NEGLIGIBLE = 0.002
_NO_SECOND_TEST = (
    "the file holds no second pulse test at another charge: log the first test, the charge, the "
    "rest and the second test in one file, or grade it with a grader of single tests"
)


def find_pairs(recording: Recording, options: Options | None = None) -> Tests:
    """One row a pair. A test that is faulty or has no partner keeps its row, with the `problem`."""
    tests = find_pulse_tests(recording).table
    tests = tests[tests["pulse_width_s"].notna()].reset_index(drop=True)
    if tests.empty:
        raise NoTestError("the file holds no standard pulse test (u1 to u21), and two are needed")
    steps = segment(recording)[1]
    nominal_ah = recording.facts.get("nominal_ah") or tests["one_c_current_a"].median()

    first_step = np.searchsorted(steps["start_s"].to_numpy(float), tests["start_s"])
    charge_before = np.append(0, np.cumsum(steps["charge_ah"].to_numpy(float)))
    tests[NET_CHARGE] = charge_before[first_step]
    is_sound = tests["problem"] == ""
    partners = choose_partners(tests[is_sound].assign(nominal_ah=nominal_ah), in_order=True)

    phases = find_phases(steps)
    phases = phases[phases["charge_ah"].abs() > _NEGLIGIBLE * nominal_ah]
    start_s = tests["start_s"].to_numpy()
    between = [
        _between(phases, steps, start_s[first], start_s[second], nominal_ah)
        for first, second in zip(partners["first"], partners["second"], strict=True)
    ]
    partners[[REST_S, STEP_C_RATE]] = np.reshape(between, (-1, 2))

    rows = with_partners(tests, partners, is_sound).reset_index(drop=True)
    rows.loc[rows[UNPAIRED], "problem"] = _NO_SECOND_TEST
    # Its origin is the start of this file, so it must not pair these tests with another file's.
    return Tests(rows.drop(columns=NET_CHARGE))


def _between(
    phases: pd.DataFrame, steps: pd.DataFrame, first_s: float, second_s: float, nominal_ah: float
) -> tuple[float, float]:
    """The rest before the second test, and the C-rate that it follows, negative for a discharge."""
    own = phases[phases["start_s"].between(first_s, second_s)]
    if own.empty:  # the charge came in pulses
        return 0.0, np.nan
    last = own.iloc[-1]
    currents = step_currents(steps.iloc[int(last["first_step"]) : int(last["last_step"]) + 1])
    strongest_a = currents[np.abs(currents).argmax()]
    return second_s - last["start_s"] - last["duration_s"], strongest_a / nominal_ah
