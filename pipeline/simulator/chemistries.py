"""What sets one simulated chemistry apart: its voltage curve, its resistances and their ageing."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellgrade.readers.errors import CellgradeError

#: Of the circuit's resistor-capacitor pairs: surface film, charge transfer, and two for diffusion.
TIME_CONSTANTS_S = (0.003, 2.5, 40.0, 400.0)
#: The voltage curve has a point every 0.1 % of charge, and is smoothed over so many on each side.
_SMOOTHED_POINTS = 25


@dataclass(frozen=True)
class Chemistry:
    """Resistances are given as the volts that they drop at 1C, so that they suit any cell size."""

    #: Open-circuit volts by state of charge in percent. The ends lie beyond empty and full.
    knots: dict[int, float]
    empty_v: float
    full_v: float
    #: The series resistor, then one for each of `TIME_CONSTANTS_S`, in a new cell.
    drops_v: tuple[float, ...]
    #: Each resistor grows by the factor exp(growth * capacity lost).
    growth: tuple[float, ...]

    @cached_property
    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """State of charge and open-circuit voltage, rounded off so that dQ/dV has smooth peaks."""
        soc = np.arange(-150, 1151) / 1000
        voltage = np.interp(soc * 100, list(self.knots), list(self.knots.values()))
        window = np.hanning(2 * _SMOOTHED_POINTS + 1)
        smoothed = np.convolve(voltage, window / window.sum(), mode="valid")
        return soc[_SMOOTHED_POINTS:-_SMOOTHED_POINTS], smoothed


# fmt: off
_CHEMISTRIES = {
    "NMC": Chemistry(
        {-15: 0.0, -3: 2.2, 0: 2.8, 2: 3.36, 5: 3.45, 10: 3.485, 15: 3.525, 20: 3.565, 25: 3.595,
         30: 3.616, 35: 3.63, 40: 3.643, 45: 3.66, 50: 3.682, 55: 3.715, 60: 3.765, 70: 3.865,
         80: 3.965, 90: 4.075, 100: 4.195, 115: 4.6},
        empty_v=2.7, full_v=4.2,
        drops_v=(0.028, 0.010, 0.0145, 0.020, 0.020), growth=(1.8, 2.6, 1.5, 1.5, 2.0),
    ),
    "NCA": Chemistry(
        {-15: 0.0, -3: 2.1, 0: 2.65, 2: 3.0, 5: 3.15, 10: 3.3, 15: 3.41, 20: 3.47, 30: 3.57,
         40: 3.65, 50: 3.73, 60: 3.83, 70: 3.92, 80: 4.03, 85: 4.07, 90: 4.09, 95: 4.12,
         100: 4.195, 115: 4.6},
        empty_v=2.65, full_v=4.2,
        drops_v=(0.065, 0.020, 0.020, 0.030, 0.025), growth=(1.2, 2.8, 2.2, 1.5, 2.0),
    ),
    "LMO": Chemistry(
        {-15: 0.0, -3: 1.6, 0: 2.25, 2: 2.69, 6: 2.845, 12: 2.99, 23: 3.21, 34: 3.385, 46: 3.55,
         57: 3.7, 70: 3.86, 85: 4.02, 100: 4.195, 115: 4.6},
        empty_v=2.0, full_v=4.2,
        drops_v=(0.048, 0.015, 0.026, 0.035, 0.030), growth=(0.3, 0.8, 2.4, 2.0, 2.0),
    ),
    "LFP": Chemistry(
        {-15: 0.0, -3: 2.0, 0: 2.55, 2: 3.08, 6: 3.19, 12: 3.218, 18: 3.24, 24: 3.268, 30: 3.288,
         36: 3.301, 47: 3.306, 60: 3.308, 68: 3.325, 75: 3.337, 95: 3.345, 98: 3.38, 100: 3.62,
         115: 4.6},
        empty_v=2.5, full_v=3.65,
        drops_v=(0.046, 0.015, 0.020, 0.035, 0.030), growth=(1.4, 1.6, 2.4, 2.4, 2.0),
    ),
}
# fmt: on


def chemistry_named(name: str) -> Chemistry:
    """The simulated chemistry of this name. NCM is NMC."""
    found = _CHEMISTRIES.get(name.upper().replace("NCM", "NMC"))
    if found is None:
        raise CellgradeError(
            f"cannot simulate the chemistry {name!r}; choose from {', '.join(_CHEMISTRIES)}"
        )
    return found
