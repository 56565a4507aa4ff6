"""How a cell's chemistry and temperature are spelt, and what PulseBat's file names say of it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cellgrade.readers.headers import find_column, split_heading

#: The squashed headings of the cell's temperature at a test. `T` needs a unit: see `locate`.
TEMPERATURE_HEADINGS = tuple(
    f"{place}{word}{unit}"
    for place in ("", "cell", "battery", "surface", "test")
    for word in ("temperature", "temp", "temperatur", "温度")
    for unit in ("", "c", "degc")
)
_T_WITH_UNIT = (("t", "c"), ("t", "f"), ("t", "k"))
#: No cell is this large; such a figure is in mAh.
MAX_CAPACITY_AH = 1500
_CHEMISTRIES = {
    "NMC": r"(NMC|NCM)[ -]?(\d{3})?|LINIMNCOO2|LINICOMNO2",
    "LMO": r"NMO|LIMN2O4",
    "LFP": r"LIFEPO4",
    "": r"LI(THIUM)?[ -]?ION|UNKNOWN|N/?A|NONE|[?-]+",  # these state nothing
}


def locate(columns: list[str], headings: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """The file's column for each of our names that it has."""
    found = {name: find_column(columns, *spellings) for name, spellings in headings.items()}
    if "temperature_c" in found and not found["temperature_c"]:
        lettered = (name for name in columns if split_heading(name) in _T_WITH_UNIT)
        found["temperature_c"] = next(lettered, None)
    return {name: column for name, column in found.items() if column}


def chemistries(names: pd.Series) -> pd.Series:
    """One spelling for each chemistry."""
    return names.map({name: _chemistry(name) for name in names.dropna().unique()}).astype("str")


def _chemistry(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).upper().rstrip(".")
    return next((known for known, form in _CHEMISTRIES.items() if re.fullmatch(form, plain)), plain)


def step_log_facts(path: Path) -> dict[str, Any]:
    """What a name like `LMO_C_10_B_2_SOC_5-55_Part_1-1_ID_X` says. Its SOC range is a label."""
    found = re.fullmatch(r"([A-Za-z]+)_C_(\d+(?:\.\d+)?)_B_.*?_ID_(.+)", path.stem)
    if not found or float(found[2]) == 0:
        return {}
    return {"cell_id": found[3], "chemistry": _chemistry(found[1]), "nominal_ah": float(found[2])}


def pulse_workbook_facts(path: Path) -> dict[str, Any]:
    """What a name like `LFP_20Ah_W_5000` says."""
    found = re.search(r"([A-Za-z]+)_(\d+(?:\.\d+)?)Ah_W_([1-9]\d*)", path.stem)
    if not found:
        return {}
    return {
        "chemistry": _chemistry(found[1]),
        "nominal_ah": float(found[2]),
        "pulse_width_s": int(found[3]) / 1000,
    }
