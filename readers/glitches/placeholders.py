"""Numbers that instruments write for no reading: 999999, 65535, 3.4e38 and their like."""

from __future__ import annotations

import numpy as np

from cellgrade.readers.glitches.neighbours import Floats, Mask

#: Nothing is measured as this much, not even a date in nanoseconds. Floats overflow far above it.
OVERFLOW = 1e20
#: No voltage, current or counter reaches this, in any unit.
_HUGE = 1e10
#: A code begins here: smaller numbers are everyday readings in millivolts or milliamperes.
_LEAST_CODE = 9999
#: 9999, 99999 and so on.
_NINES = 10.0 ** np.arange(4, 11) - 1
#: The ends of the ranges of integers of 16 to 32 bits.
_FULL_SCALES = np.r_[2.0 ** np.arange(15, 33), 2.0 ** np.arange(15, 33) - 1]
#: These are codes too in a column of volts or amperes, where no test reads them alone.
_SHORT_NINES = (999, 999.9, 999.99, 999.999)
#: A code is a true reading if others in its column come within this factor of it.
_APART = 1.5
_MOST_LISTED = 3


def placeholders(values: Floats, largest_setting: float = 0) -> Mask:
    """Which values stand for no reading.

    A current that is set to 10,000 mA may well read 9999 throughout. So nines are believed up to
    `largest_setting`.

    >>> placeholders(np.array([3.7, -999999, 65535, 3.4e38, 4095])).tolist()
    [False, True, True, True, False]
    """
    size = np.abs(values)
    found = size >= _LEAST_CODE
    if not found.any():
        return found
    whole = np.floor(size[found])
    nines = np.isin(whole, _NINES) & (whole > largest_setting)
    found[found] = nines | np.isin(size[found], _FULL_SCALES) | (whole >= _HUGE)
    largest_reading = np.max(size, where=~found & ~np.isnan(size), initial=0)
    return found & (size > _APART * largest_reading)


def short_placeholders(values: Floats) -> Mask:
    """Which values stand for no reading, of those that would be ordinary in mV or mA.

    >>> short_placeholders(np.array([0, 2.0, -999, 999.9])).tolist()
    [False, False, True, True]
    """
    size = np.abs(values)
    found = np.isin(size, _SHORT_NINES)
    if not found.any():
        return found
    largest = np.max(size, where=~found & (size < _LEAST_CODE), initial=0)
    return found & (size > _APART * largest)


def placeholder_note(counts: dict[str, int]) -> list[str]:
    """A note, if any of these columns held placeholders."""
    held = [repr(column) for column, count in counts.items() if count]
    if not held:
        return []
    listed = ", ".join(held[:_MOST_LISTED])
    if len(held) > _MOST_LISTED:
        listed += f" and {len(held) - _MOST_LISTED} more"
    return [
        f"overflows and placeholders for no reading ({sum(counts.values())} in all) were left "
        f"out of {listed}"
    ]
