from pathlib import Path

import pandas as pd
import pytest

from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.sort import sort
from cellgrade.readers.hints import Hints


class Logs:
    """The simulated logs of `tests/fixtures/cases`, and changed copies of them."""

    cases = Path(__file__).parents[2] / "fixtures" / "cases"

    def __init__(self, folder):
        self.folder = folder

    def frame(self, name):
        return pd.read_csv(self.cases / f"{name}.csv")

    def save(self, frame, name="cell.csv"):
        frame.to_csv(self.folder / name, index=False)
        return self.folder / name

    def path(self, log):
        """Of a case's name, or of a frame once saved."""
        if isinstance(log, pd.DataFrame):
            return self.save(log)
        return log if isinstance(log, Path) else next(self.cases.glob(f"{log}.*"))

    def row(self, log, kind="cycle", **hints):
        """The first feature row."""
        return extract_file(self.path(log), kind, hints=Hints(**hints)).iloc[0]

    def verdicts(self, log, **hints):
        return sort(self.path(log), hints=Hints(**hints)).grades


@pytest.fixture
def logs(tmp_path):
    return Logs(tmp_path)
