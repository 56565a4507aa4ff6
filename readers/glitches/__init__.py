"""Samples that say nothing of the cell, whatever file or data set they come from.

`placeholders` knows the numbers that stand for no reading, `contacts` the voltages that are not
the cell's, `spikes` the lone samples that their neighbours contradict, and `switches` those taken
while the current changed. Voltages are those of one cell, and positive current charges.
"""

from __future__ import annotations

import numpy as np

from cellgrade.readers.glitches.neighbours import Floats, Mask
from cellgrade.readers.glitches.spikes import current_spikes, voltage_spikes
from cellgrade.readers.glitches.switches import out_of_step, ramps_down

#: Each rule compares a sample with two on either side.
_FEWEST_SAMPLES = 4


def stray_samples(time: Floats, voltage: Floats, current: Floats) -> Mask:
    """Which samples to set aside before steps are cut. Each rule sees what the last has left."""
    stray = np.zeros(len(time), bool)
    kept = np.arange(len(time))
    for find in (voltage_spikes, current_spikes, ramps_down, out_of_step):
        if len(kept) < _FEWEST_SAMPLES:
            break
        found = find(time, voltage, current)
        if len(found):
            stray[kept[found]] = True
            kept = np.delete(kept, found)
            time, voltage, current = (np.delete(each, found) for each in (time, voltage, current))
    return stray
