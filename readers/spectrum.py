"""Impedance spectra."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike

import numpy as np

from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import VOLTS, scale_of
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.impedance import is_spectrum_header, read_impedance
from cellgrade.readers.schema import Recording
from cellgrade.readers.tables.reading import open_tables
from cellgrade.readers.timeseries.roles import find_roles, is_series_header

#: A smaller current is no load.
_AT_REST_A = 1e-3


def read_spectrum(path: str | PathLike[str], hints: Hints = NO_HINTS) -> Recording:
    """A "spectrum" recording, with the fact `voltage_v` if the file shows the rested voltage."""
    for table in open_tables(path, is_spectrum_header, hints, _spectrum_sheets):
        spectrum = read_impedance(table)
        if table.sheet and "voltage_v" not in spectrum.facts:
            return replace(spectrum, facts=_rested_voltage(path))
        return spectrum
    raise InputError(
        path,
        "holds no impedance spectrum: no frequency column with real and imaginary parts, "
        "or with modulus and phase",
    )


def _spectrum_sheets(names: list[str]) -> list[str]:
    arbin = [name for name in names if name.casefold().startswith("acim")]
    return arbin or [name for name in names if not name.casefold().startswith("rawdata")]


def _rested_voltage(path: str | PathLike[str]) -> dict[str, float]:
    """The last voltage at rest in Arbin's sheet of samples."""
    for table in open_tables(
        path,
        lambda cells: is_series_header(cells, NO_HINTS),
        choose=lambda names: [name for name in names if name.casefold().startswith("channel")],
    ):
        columns = find_roles(table, NO_HINTS, [])
        raw = table.read([columns["voltage"], columns["current"]])
        voltage, current = (table.numbers(raw[column]).to_numpy() for column in raw)
        rested = voltage[(np.abs(current) < _AT_REST_A) & (voltage > 0)]
        if len(rested):
            return {"voltage_v": float(rested[-1]) * scale_of(columns["voltage"], VOLTS)}
    return {}
