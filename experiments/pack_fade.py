"""How does a NASA pack's reference capacity fall with the energy that it has delivered?"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import Options
from cellgrade.pipeline.datasets.nasa.reader import FOLDER
from cellgrade.pipeline.datasets.nasa.simulated import write_packs
from cellgrade.pipeline.datasets.nasa.source import SOURCE
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.outputs.safe_writing import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RAW, _OUT = Path("data/raw"), Path("reports/pack-nasa-fade.png")
_FOLDERS = {
    "regular_alt_batteries": ("One load for life", "#2a6fb0"),
    "recommissioned_batteries": ("Load changed", "#d9822b"),
    "second_life_batteries": ("Second life", "#2e8b57"),
}


def fade_figure(table: pd.DataFrame, simulated: bool) -> Figure:
    """One line a pack, from the table of the `nasa` source."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    axes, legend = figure.subplots(), {}
    for source, pack in table.dropna(subset="capacity_ah").groupby("source"):
        label, colour = _FOLDERS.get(Path(source).parent.name, ("Other", "#5c6675"))
        energy_kwh = pack["cumulative_energy_wh"] / 1000
        (legend[label],) = axes.plot(energy_kwh, pack["capacity_ah"], ".-", color=colour, lw=1)
    axes.legend(legend.values(), legend.keys(), frameon=False)
    axes.set(xlabel="Energy delivered by the pack (kWh)", ylabel="Capacity at 2.5 A (Ah)")
    packs = "SIMULATED packs, in the layout of NASA's logs" if simulated else "NASA's packs"
    axes.set_title(f"Reference capacity against cumulative energy: {packs}", loc="left", size=11)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    request = Request(Options(), "load-step", Options(), SafetyLimits())
    simulated = not SOURCE.files(_RAW, request)
    with tempfile.TemporaryDirectory() as scratch:
        if simulated:
            write_packs(Path(scratch) / FOLDER, 0)
        table = SOURCE.load(Path(scratch) if simulated else _RAW, request).table
    with atomic_file(_OUT) as temporary:
        fade_figure(table, simulated).savefig(temporary, format="png")
    print(f"Wrote {_OUT} from {'simulated' if simulated else 'real'} packs.")


if __name__ == "__main__":
    main()
