from pathlib import Path

import pandas as pd
import pytest

from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.inputs.impossible_capacities import impossible
from cellgrade.readers.cells import read_cells
from cellgrade.readers.hints import Hints

CYCLE = Path(__file__).parents[2] / "fixtures" / "cases" / "healthy_long_cv.csv"


@pytest.mark.parametrize(
    ("capacity_ah", "nominal_ah", "unit"),
    [
        (1900, 2, "ms"),
        (1900, None, "mA"),
        (110, 2, "seconds"),
        (0.03, 2, "min"),
        (5e-4, 2, "hours"),
    ],
)
def test_the_likely_unit_is_named(capacity_ah, nominal_ah, unit):
    why = impossible(pd.Series([capacity_ah, 1.0]), pd.Series([nominal_ah, 2], dtype=float))
    assert unit in why[0]
    assert why[1] == ""


def test_an_impossible_measurement_is_a_problem_and_no_label():
    row = extract_file(CYCLE, "cycle", hints=Hints(nominal_ah=0.5)).iloc[0]
    assert "healthy_long_cv.csv: 1.9" in row["problem"]
    assert "impossible for a cell of 0.5 Ah" in row["problem"]
    assert pd.isna(row["soh"])


def test_an_impossible_stated_label_is_dropped_with_a_note(tmp_path):
    (tmp_path / "cells.csv").write_text("cell_id,capacity_ah\nhealthy_long_cv,950")
    cells = read_cells(tmp_path / "cells.csv")
    row = extract_file(CYCLE, "cycle", cells=cells, hints=Hints(nominal_ah=1)).iloc[0]
    assert pd.isna(row["soh"])
    assert "950 Ah is impossible" in row["note"]
    assert "mAh" in row["note"]
