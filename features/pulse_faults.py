"""What makes a pulse unusable, whatever protocol it is part of."""

from __future__ import annotations

import pandas as pd

from cellgrade.readers.errors import NoTestError

#: A pulse's current has given way if it ends under this share of its set value.
HELD_CURRENT = 0.9
#: A pulse's first sample may lie against the current by this share of its response, as noise.
_NOISY_START = 0.1


def no_pulse_error(steps: pd.DataFrame) -> NoTestError:
    """Why these steps hold no pulse that can be read."""
    return NoTestError(
        opening_pulse(steps) or "no current pulse was found: no load lasts a minute or less"
    )


def opening_pulse(steps: pd.DataFrame) -> str:
    """What is wrong, if the file opens inside a pulse."""
    step = steps.iloc[0]
    if step["kind"] != "pulse":
        return ""
    # The first sample, too, stands for an interval. A step log's two samples span the whole step.
    intervals = step["last"]
    seconds = step["duration_s"] * (1 + 1 / intervals if intervals > 1 else 1)
    return (
        f"there is no rested voltage before the {seconds:.0f} s pulse in which the file opens; "
        "start the log during the rest before it, or if an earlier file holds that, join the two "
        "under one header"
    )


def closing_pulse(start_s: float) -> str:
    """What is wrong with a pulse in which the file ends."""
    return (
        f"the file ends inside the pulse at {start_s:.0f} s; log the rest after it, or if a later "
        "file holds that, join the two under one header"
    )


def impossible_resistance(start_ohm: float, end_ohm: float) -> str:
    """What is wrong, if the voltage does not move the way that the current drives it."""
    if not (end_ohm <= 0 or start_ohm < -_NOISY_START * end_ohm):
        return ""
    return (
        f"a resistance of {min(end_ohm, start_ohm):.3g} ohm is impossible; check that voltage and "
        "current are logged at the same moments, and the current's sign"
    )
