"""Tables of impedance against frequency, as real and imaginary parts or modulus and phase."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.placeholders import OVERFLOW
from cellgrade.readers.headers import HERTZ, OHMS, VOLTS, scale_of, split_heading
from cellgrade.readers.schema import FREQUENCY, IMAGINARY_IMPEDANCE, REAL_IMPEDANCE, Recording
from cellgrade.readers.spellings import locate
from cellgrade.readers.tables.layout import Table

_HEADINGS = {
    "frequency": ("frequency", "freq", "f", "频率", "actfreq", "setfreq"),
    "real": (
        "realimpedance",
        "rez",
        "zreal",
        "zre",
        "zprime",
        "real",
        "re",
        "zr",
        "实部",
        "zreal1",
    ),
    "imaginary": (
        "imaginaryimpedance",
        "imz",
        "zimag",
        "zim",
        "zimg",
        "imag",
        "imaginary",
        "im",
        "zi",
        "虚部",
        "zimg1",
    ),
    "modulus": (
        "zmod",
        "absoluteimpedance",
        "modulus",
        "magnitude",
        "zabs",
        "zmag",
        "impedance",
        "z",
    ),
    "phase": ("zphz", "phasez", "phase", "zphase", "phaseangle", "phi", "theta"),
    "voltage": ("voltage", "ecell", "ewe", "vdc", "ocv"),
}
_PRIMES = {"''": "imag", '"': "imag", "″": "imag", "′′": "imag", "'": "real", "′": "real"}
_UNITS = {**HERTZ, **OHMS, **VOLTS}
_FEWEST_POINTS = 3
#: Under this frequency every cell is capacitive, so the imaginary part is negative.
_CAPACITIVE_HZ = 10
#: A new sweep begins where the frequency leaps back by this share of its logarithmic range.
_LEAP_SHARE = 0.5
#: If this share of the points or more leap back, they are one sweep in a shuffled order.
_SHUFFLED_SHARE = 0.1


def _columns(cells: list[str]) -> dict[str, str]:
    spelt = {}
    for cell in cells:  # Z' and Z'' differ only in what `squash` takes out
        plain = cell
        for prime, word in _PRIMES.items():
            plain = plain.replace(prime, word)
        spelt[plain] = cell
    found = {role: spelt[name] for role, name in locate(list(spelt), _HEADINGS).items()}
    for pair, other in (
        (("real", "imaginary"), ("modulus", "phase")),
        (("modulus", "phase"), ("real", "imaginary")),
    ):
        if found.keys() >= {"frequency", *pair}:
            return {role: column for role, column in found.items() if role not in other}
    return {}


def is_spectrum_header(cells: list[str]) -> bool:
    """Whether a row names a frequency and both parts of an impedance."""
    return bool(_columns(cells))


def read_impedance(table: Table) -> Recording:
    """The spectrum, in the order measured. Of several sweeps, the last whole one."""
    columns = _columns(table.columns)
    notes: list[str] = []
    raw = table.read(list(columns.values()))
    table.require_whole(raw)
    values = {role: _readings(table, raw[column]) for role, column in columns.items()}
    impedance = _complex_impedance(values, columns, notes)

    measured = values["frequency"] > 0
    if unread := np.count_nonzero(measured & np.isnan(impedance)):
        notes.append(f"frequencies with no impedance ({unread} in all) were left out")
    rows = np.flatnonzero(measured & np.isfinite(impedance))
    if len(rows) < _FEWEST_POINTS:
        raise table.error("the impedance spectrum has fewer than three points")
    sweeps = _sweeps(rows, values["frequency"][rows])
    rows = max(reversed(sweeps), key=len)
    if len(sweeps) > 1:
        notes.append(
            f"of {len(sweeps)} sweeps, the one from {table.place(raw.index[rows[0]])} was used"
        )

    frequency, impedance = values["frequency"][rows], impedance[rows]
    is_low = frequency < _CAPACITIVE_HZ
    if is_low.any() and (impedance.imag[is_low] > 0).all():
        notes.append("the imaginary part is positive at low frequency, so its sign was reversed")
        impedance = impedance.conj()
    data = {
        FREQUENCY: frequency,
        REAL_IMPEDANCE: impedance.real,
        IMAGINARY_IMPEDANCE: impedance.imag,
    }
    voltage = pd.Series(values["voltage"][rows]).median() if "voltage" in values else np.nan
    facts = {"voltage_v": float(voltage)} if voltage > 0 else {}
    return Recording("spectrum", pd.DataFrame(data), facts, tuple(notes))


def _readings(table: Table, given: pd.Series) -> np.ndarray:
    """A column in hertz, ohms or volts, without overflows. One headed `-Im(Z)` is negated."""
    heading = str(given.name)
    numbers = table.numbers(given).to_numpy() * scale_of(heading, _UNITS)
    if heading.startswith(("-", "−")):
        numbers = -numbers
    return np.where(np.abs(numbers) < OVERFLOW, numbers, np.nan)


def _complex_impedance(
    values: dict[str, np.ndarray], columns: dict[str, str], notes: list[str]
) -> np.ndarray:
    """In ohms, from the real and imaginary parts or else from the modulus and the phase."""
    if "real" not in values:
        in_radians = split_heading(columns["phase"])[1] == "rad"
        phase = values["phase"] if in_radians else np.radians(values["phase"])
        return values["modulus"] * np.exp(1j * phase)
    impedance = values["real"] + 1j * values["imaginary"]
    name, unit = split_heading(columns["real"])
    if name == "zreal1" and unit not in OHMS:
        notes.append(f"{columns['real']!r} was read as milliohms, which Digatron writes")
        return impedance * OHMS["mohm"]
    return impedance


def _sweeps(rows: np.ndarray, frequency: np.ndarray) -> list[np.ndarray]:
    """The rows of each sweep."""
    change = np.diff(np.log(frequency))
    onward = change * np.sign(np.median(change))  # positive the way that a sweep runs
    leaps = onward < -_LEAP_SHARE * np.ptp(np.log(frequency))
    return np.split(rows, np.flatnonzero(leaps) + 1) if leaps.mean() < _SHUFFLED_SHARE else [rows]
