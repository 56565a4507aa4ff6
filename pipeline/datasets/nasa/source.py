"""Reference discharges of NASA's accelerated-life packs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from cellgrade.pipeline.datasets.nasa import reader as nasa
from cellgrade.pipeline.datasets.nasa.simulated import write_packs
from cellgrade.pipeline.datasets.recordings import tests_of
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.inputs.extraction import Request, skipped
from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import Recording, Tests, complete, join_tests

#: A cell's voltages before and at the end of a discharge that shows the whole capacity.
_FULL_V, _EMPTY_V = 3.95, 3.0


def _files(root: Path, request: Request) -> list[Path]:
    return list(nasa.find_packs(root / nasa.FOLDER))


def _load(root: Path, request: Request) -> Tests:
    packs = nasa.find_packs(root / nasa.FOLDER).items()
    tests = join_tests(
        [part for path, pack in packs for part in _iter_pack(root, path, pack, request)]
    )
    table = tests.table
    shown = table.reindex(columns=["rested_v", "cutoff_v", "discharged_ah"])
    whole = (shown["rested_v"] >= _FULL_V) & (shown["cutoff_v"] <= _EMPTY_V)
    cut_short = ~whole & (table["problem"] == "")
    table.loc[cut_short, "problem"] = "the reference discharge did not run from full to empty"
    table["capacity_ah"] = shown["discharged_ah"].where(whole)
    return Tests(complete(table), tests.signals)


def _iter_pack(root: Path, path: Path, pack: str, request: Request) -> Iterator[Tests]:
    known = {
        "cell_id": pack,
        "source": path.relative_to(root).as_posix(),
        "group": nasa.family(pack),
        "chemistry": "NCA",
        "nominal_ah": nasa.NOMINAL_AH,
        "pack": pack,
    }
    number = 0
    try:
        for number, (series, energy_wh, masked) in enumerate(nasa.iter_references(path), start=1):
            notes = (f"bad sensor readings masked: {masked}",) if masked else ()
            facts = {"series_count": nasa.SERIES_COUNT}
            own = {
                "cell_id": f"{pack}-ref{number}",
                "cumulative_energy_wh": energy_wh,
                "masked_readings": masked,
            }
            yield tests_of(
                partial(Recording, "timeseries", series, facts, notes), known | own, request
            )
    except InputError as error:
        yield skipped(known, error)
    else:
        if not number:
            yield skipped(known, "holds no reference discharge")


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_packs(root / nasa.FOLDER, seed)


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=_simulate,
    credit="Fricke and others (2023), NASA Ames Prognostics Center of Excellence",
)
