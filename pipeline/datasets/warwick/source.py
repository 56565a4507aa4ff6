"""Source `warwick`: spectra of 24 NMC cells, at five charges and at 15, 25 and 35 °C."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.features.curves.resample import gather
from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.datasets.warwick.simulated import write_spectra
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import Tests, complete

_FILE = "warwick_eis/data.csv"
_FACTS = {"Cell_Name": "cell_id", "SoH_Actual": "soh", "Temp": "temperature_c", "SoC": "soc_pct"}
_FULL_SOH = 10_000  # the table gives SOH in hundredths of a percent
_NOMINAL_AH = 5.0


class WarwickOptions(Options):
    #: The temperatures whose spectra are taken.
    temperatures_c: tuple[float, ...] = (25.0,)


def _load(root: Path, request: Request) -> Tests:
    data = pd.read_csv(root / _FILE)
    if absent := [name for name in _FACTS if name not in data]:
        raise InputError(root / _FILE, f"has no column {absent[0]}: run `cellgrade fetch`")
    data = data[data["Temp"].isin(request.options.temperatures_c)]
    # The columns are like `Z_Real_1e+04_Hz`, from the highest frequency down.
    real, imaginary = (data.filter(like=part).iloc[:, ::-1] for part in ("Z_Real_", "Z_Imag_"))
    frequency = np.array([float(name.split("_")[2]) for name in real])
    signals = [
        {"frequency_hz": frequency, "real_ohm": one, "imaginary_ohm": other}
        for one, other in zip(real.to_numpy(), imaginary.to_numpy(), strict=True)
    ]
    table = data[list(_FACTS)].rename(columns=_FACTS)
    table = table.assign(
        soh=table["soh"] / _FULL_SOH, source=_FILE, chemistry="NMC", nominal_ah=_NOMINAL_AH
    )
    tests = gather(table.to_dict("records"), signals)
    return Tests(complete(tests.table), tests.signals)


SOURCE = Source(
    files=lambda root, _: [root / _FILE] if (root / _FILE).is_file() else [],
    load=_load,
    credit="Rashid, Faraji-Niri and others (2023), Mendeley Data mn9fb7xdx6, CC0",
    simulate=lambda root, _, seed: write_spectra(root / _FILE, seed),
    options=WarwickOptions,
)
