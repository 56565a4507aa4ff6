from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.inputs.extraction import describe, find_tests
from cellgrade.readers.files import read_file
from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE, Recording


class RcCell:
    """A simulated 2 Ah cell with a closed-form response: a resistor, one RC pair, and an
    open-circuit voltage that is linear in charge."""

    nominal_ah, r0, r1, tau, volts_per_ah = 2.0, 0.03, 0.02, 20.0, 0.55

    def run(self, program, dt=1.0, start_v=3.6):
        """Samples of a program of `(amperes, seconds)`, or `(amperes, seconds, dt)`, steps.

        `("hold", seconds, decay_s)` keeps the voltage while the current decays exponentially.
        Each step is sampled from one interval after its start to its end.
        """
        now, ocv, v1, parts = 0.0, start_v, 0.0, []
        for amperes, seconds, *more in program:
            spacing = more[0] if more and amperes != "hold" else dt
            count = max(round(seconds / spacing), 1)
            t = np.arange(1, count + 1) * seconds / count
            if amperes == "hold":
                current = parts[-1][2][-1] * np.exp(-t / more[0])
                voltage = np.full(count, parts[-1][1][-1])
                ocv, v1 = voltage[-1] - current[-1] * (self.r0 + self.r1), current[-1] * self.r1
            else:
                pair = amperes * self.r1 + (v1 - amperes * self.r1) * np.exp(-t / self.tau)
                open_circuit = ocv + self.volts_per_ah * amperes * t / 3600
                voltage, current = open_circuit + amperes * self.r0 + pair, np.full(count, amperes)
                ocv, v1 = open_circuit[-1], pair[-1]
            parts.append((now + t, voltage, current))
            now += seconds
        return pd.DataFrame(np.hstack(parts).T.astype(float), columns=[TIME, VOLTAGE, CURRENT])

    def resistance(self, seconds):
        """Voltage over current, this long after a step from equilibrium."""
        drift = self.volts_per_ah * seconds / 3600
        return self.r0 + self.r1 * (1 - np.exp(-seconds / self.tau)) + drift

    def cycle(self, dt=1.0, hold=("hold", 1800, 600)):
        """A charge at 1 A from 3.3 V to 4.23 V, a hold, and 7800 s at -1 A, with 10 min rests."""
        program = [(0, 60), (1, 5760), hold, (0, 600), (-1, 7800), (0, 600)]
        return self.run(program, dt, start_v=3.3)


@pytest.fixture(scope="session")
def rc_cell():
    return RcCell()


@pytest.fixture(scope="session")
def case():
    """`case("taper_rest")` is the samples of that simulated file in `tests/fixtures/cases`."""
    folder = Path(__file__).parents[1] / "fixtures" / "cases"
    return lambda name: read_file(folder / f"{name}.csv").data


@pytest.fixture(scope="session")
def rows():
    """The feature rows of samples, or of a step log, from a cell of 2 Ah unless stated."""

    def extract(data, kind="cycle", **facts):
        form = "timeseries" if TIME in data else "steps"
        recording = Recording(form, data.reset_index(drop=True), {"nominal_ah": 2.0, **facts})
        return describe(find_tests(recording, kind), kind)

    return extract
