"""A saved grader as an MLflow pyfunc model. Logged models name this module, so it must not move."""

from __future__ import annotations

import logging
import shutil
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from cellgrade.features.safety import table_hazards
from cellgrade.features.self_discharge import self_discharge
from cellgrade.models.grader import Grader
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.graders import SHIPPED, grader_folders
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES, PULSE, TABLE
from cellgrade.pipeline.scoring.drift_monitor import DriftMonitor
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.grades import columns_of, grade_rows
from cellgrade.pipeline.scoring.per_cell import by_cell
from cellgrade.pipeline.scoring.verdict_table import TEXT_COLUMNS
from cellgrade.pipeline.source_files import LAYERS
from cellgrade.readers.frames import as_file
from cellgrade.readers.schema import add_text, complete
from cellgrade.readers.sheets.columns import hazard_columns, id_column
from cellgrade.readers.sheets.signs import signs
from cellgrade.readers.tables.reading import open_tables

_log = logging.getLogger(__name__)
_SOURCE = "request"
_SWITCHES = ("per_test", "allow_drift")
#: What grading a table imports. It needs no training library.
_REQUIRED = (
    "numpy",
    "pandas",
    "pyarrow",
    "pydantic",
    "python-calamine",
    "pyyaml",
    "scipy",
    "threadpoolctl",
)


class _Model:
    def __init__(self, grader: Grader) -> None:
        self.grader = grader

    def predict(self, table: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """The grades of a pulse table or a sheet; for other kinds of grader, of feature rows."""
        per_test, allow_drift = (bool((params or {}).get(name)) for name in _SWITCHES)
        table = pd.DataFrame(table)
        grades = self._grades(table, per_test, allow_drift)
        return grades if per_test else _with_merged_ids_named(grades, table)

    def _grades(self, table: pd.DataFrame, per_test: bool, allow_drift: bool) -> pd.DataFrame:
        graders = [self.grader]
        if self.grader.manifest.kind in (*OF_STANDARD_PULSES, TABLE):
            grades = grade(
                table, model=self.grader, per_test=per_test, allow_drift=allow_drift
            ).grades
            reason = grades["reason"].str.replace("DataFrame", _SOURCE)
            return grades.assign(source=_SOURCE, reason=reason)
        table, monitor = self._checked(table), DriftMonitor(graders)
        tests = estimate_tests(table, graders, chosen=True, life=True)
        monitor.see(table, tests)
        for warning in monitor.warnings(allow_drift):
            _log.warning("%s", warning)
        drifted = set() if allow_drift else monitor.drifted()
        rows = tests if per_test else by_cell(tests)
        return grade_rows(rows, graders, drifted).reset_index(drop=True)

    def _checked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Feature rows with every safety sign that they state, under any heading, or show."""
        with as_file(rows, _SOURCE) as path:
            table = next(open_tables(path, lambda _: True))
            hazard = signs(table, table.read(table.columns), hazard_columns(table.columns))
        rows = complete(rows.assign(source=_SOURCE, hazard=hazard.to_numpy()))
        shown = table_hazards(rows, self.grader.manifest.safety)
        rows = rows.assign(hazard=rows["hazard"].mask(rows["hazard"] == "", shown))
        return self_discharge(rows).applied(rows)


def _with_merged_ids_named(grades: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """MLflow reads a CSV request before we see it, and makes the number 7 of both `007` and `7`.

    Such a request cannot be refused, as it looks like one that numbers its cells and repeats tests.
    """
    table = table.rename(columns=str)
    heading = id_column(table.columns)
    if heading is None or not pd.api.types.is_numeric_dtype(table[heading]):
        return grades
    ids = table[heading].dropna()
    is_merged = pd.to_numeric(grades["cell_id"], errors="coerce").isin(ids[ids.duplicated()])
    doubt = (
        "several rows had this number as their id, and are taken for one cell. In a CSV request "
        "007 and 7 both become 7, so send ids as text, in JSON"
    )
    return grades.assign(reason=add_text(grades["reason"], doubt, is_merged))


def _load_pyfunc(data_path: str) -> _Model:
    logged = Path(data_path).parents[1] / "MLmodel"
    if logged.is_file() and yaml.safe_load(logged.read_bytes()).get("signature", {}).get("inputs"):
        _log.warning(
            "this model's signature hides the columns hazard, problem and series_count from the "
            "grader, so an unsafe cell can pass. Log it again with `dvc repro`, or use "
            "`cellgrade grade --model URI`"
        )
    return _Model(Grader.load(data_path))


def copy_code(grader: Grader, folder: Path) -> Path:
    """Lay out our package in this folder, for the model to carry: no index has it."""
    package = folder / "cellgrade"
    # The shipped graders are most of the bulk. Only a pulse grader asks them, about the chemistry.
    unused = () if grader.manifest.kind == PULSE else [f.name for f in grader_folders(SHIPPED)]
    ignore = shutil.ignore_patterns("__pycache__", ".*", *unused)
    for layer in LAYERS:
        source = import_module(f"cellgrade.{layer}").__path__[0]
        shutil.copytree(source, package / layer, ignore=ignore, copy_function=shutil.copyfile)
    shutil.copy(str(import_module("cellgrade").__file__), package)
    return package


@cache
def _requirements() -> tuple[str, ...]:
    return tuple(f"{name}=={metadata.version(name)}" for name in _REQUIRED)


def model_arguments(grader: Grader, folder: Path) -> dict[str, Any]:
    """What `mlflow.pyfunc.save_model` needs, beside our code, for the grader in this folder."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    names = columns_of([grader])
    outputs = [ColSpec("string" if name in TEXT_COLUMNS else "double", name) for name in names]
    parameters = ParamSchema([ParamSpec(name, "boolean", False) for name in _SWITCHES])
    return {
        "loader_module": __name__,
        "data_path": str(folder),
        # No input schema: MLflow would drop each column that it does not list, a hazard too.
        "signature": ModelSignature(None, Schema(outputs), parameters),
        "pip_requirements": list(_requirements()),
        "metadata": {"origin": grader.manifest.origin},
    }
