"""Reference-test pulses of the UConn-ILCC NMC cells, from the prepared table or the raw CSVs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.features.curves.resample import even_signals
from cellgrade.features.pulse_response import pulse_responses
from cellgrade.pipeline.datasets.recordings import tests_of
from cellgrade.pipeline.datasets.sources import Source
from cellgrade.pipeline.datasets.uconn import reader as uconn
from cellgrade.pipeline.datasets.uconn.simulated import write_parts
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.schema import TIME, Recording, Tests, complete, join_tests

_FACTS = {"chemistry": "NMC", "nominal_ah": uconn.NOMINAL_AH}


def _files(root: Path, request: Request) -> list[Path]:
    folder = root / uconn.FOLDER
    if (folder / uconn.PREPARED).is_file():
        return [folder / uconn.PREPARED]
    return [path for parts in uconn.find_parts(folder).values() for path in parts]


def _load(root: Path, request: Request) -> Tests:
    prepared = root / uconn.FOLDER / uconn.PREPARED
    if prepared.is_file():
        table, change_v = uconn.read_prepared(prepared)
        source = prepared.relative_to(root).as_posix()
        table = table.assign(source=source, pulse_current_a=uconn.NOMINAL_AH, **_FACTS)
        tests = Tests(table, even_signals(np.arange(change_v.shape[1]), change_v))
    else:
        tests = join_tests(list(_iter_raw(root, request)))

    table = tests.table
    cell = table["cell"].map("{:02d}".format)
    table = table.assign(
        cell_id=cell + "-rpt" + table["rpt"].astype(str),
        group=cell,
        ageing_group=table["cell"].map(uconn.ageing_group).map("{:02d}".format),
        first_capacity_ah=table.sort_values("rpt")
        .groupby("cell")["capacity_ah"]
        .transform("first"),
    )
    return Tests(complete(table.drop(columns="cell")), tests.signals)


def _iter_raw(root: Path, request: Request) -> Iterator[Tests]:
    for cell, parts in uconn.find_parts(root / uconn.FOLDER).items():
        for number, test in enumerate(uconn.iter_reference_tests(parts)):
            known = _FACTS | {
                "source": test.path.relative_to(root).as_posix(),
                "cell": cell,
                "rpt": number,
                "capacity_ah": test.capacity_ah,
            }
            notes = (f"{test.dropped} unreadable rows were left out",) if test.dropped else ()
            tests = tests_of(
                partial(Recording, "timeseries", test.series, {}, notes), known, request
            )
            table = tests.table
            if "start_s" in table:
                table["soc_pct"] = _samples_at(test.series, table["start_s"])["soc_pct"]
                table = table.merge(_fast_pulses(test.series), "left", on=["soc_pct", "direction"])
            if np.isnan(test.capacity_ah):
                table["problem"] = table["problem"].replace("", "the test has no ref_dchg")
            yield Tests(table, tests.signals)


def _samples_at(series: pd.DataFrame, start_s: pd.Series) -> pd.DataFrame:
    """The first sample of each step that starts at one of these times."""
    first = np.minimum(np.searchsorted(series[TIME], start_s, side="right"), len(series) - 1)
    return series.iloc[first].set_axis(start_s.index)


def _fast_pulses(series: pd.DataFrame) -> pd.DataFrame:
    """The measured length and resistance of the first fast pulse at each SOC, in each direction."""
    responses = pulse_responses(series)
    labels = _samples_at(series, responses["start_s"])
    pulses = pd.DataFrame(
        {
            "soc_pct": labels["soc_pct"],
            "direction": np.sign(responses["pulse_current_a"]),
            "fast_pulse_s": responses["pulse_duration_s"],
            "fast_pulse_ohm": responses["r_end_ohm"],
        }
    )
    return pulses[labels["segment"] == "fastpulse"].drop_duplicates(["soc_pct", "direction"])


def _simulate(root: Path, request: Request, seed: int) -> None:
    write_parts(root / uconn.FOLDER / "rpt_data", seed)


SOURCE = Source(
    files=_files,
    load=_load,
    simulate=_simulate,
    credit="Nowacki, Schmitt, Aquino and Hu (2025), UConn-ILCC NMC/Gr ageing data, CC BY 4.0",
)
