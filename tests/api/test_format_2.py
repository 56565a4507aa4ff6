"""What the release of format 2 offered, and what its users stored.

The fixtures are simulated, and were made by that release.
"""

import inspect
import shutil
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

import cellgrade
from cellgrade.pipeline.cli.commands import app

FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format-2"
HINTS = cellgrade.Hints(nominal_ah=2.5)
NO_HINTS = cellgrade.Hints()
#: Grades are rounded to four places, and another processor may round the other way.
ROUNDING = 2e-4

READING = """nominal-ah series-count time-column voltage-column current-column time-unit
voltage-unit current-unit current-sign encoding decimal day-first no-day-first sheet
temperature-column temperature-c time-zone"""
#: Each command's arguments in order, and its options. A `!` marks those that had to be given.
COMMANDS = {
    "sort": (
        "inputs!",
        "out cells model kind next threshold wrong-repurpose wrong-recycle report test-hours "
        f"columns {READING}",
    ),
    "grade": (
        "inputs!",
        "model out per-test cells threshold repurpose-risk recycle-risk report scheduler "
        f"allow-drift {READING}",
    ),
    "train": (
        "inputs!",
        f"out! base kind cells threshold trials horizon params columns life-level {READING}",
    ),
    "suggest": ("inputs!", f"count model out cells kind columns {READING}"),
    "features": ("inputs!", f"out! kind cells columns {READING}"),
    "convert": ("file!", f"out! {READING}"),
    "match": ("grades!", "series! parallel! out"),
    "fetch": ("names", "from"),
    "models": ("", ""),
    "simulate": ("folder", "out kind form cells chemistry nominal-ah seed unlabelled measure"),
    "init": ("folder!", ""),
    "stage": ("name! task", ""),
}

# Each lambda has the parameters and the defaults that its namesake had.
# fmt: off
SIGNATURES = {
    "Hints": lambda time_column=None, voltage_column=None, current_column=None, time_unit=None,
        voltage_unit=None, current_unit=None, current_sign=None, encoding=None, decimal=None,
        day_first=None, sheet=None, nominal_ah=None, series_count=None, temperature_column=None,
        temperature_c=None, time_zone=None: ...,
    "SOHRegressor": lambda *, learners=None, trials=1, inner_folds=4, threshold=0.8,
        random_state=0: ...,
    "SOHRegressor.fit": lambda self, X, y, groups=None: ...,
    "SOHRegressor.predict": lambda self, X: ...,
    "SOHRegressor.predict_interval": lambda self, X, confidence_level=0.9: ...,
    "convert": lambda path, out, hints=NO_HINTS: ...,
    "fetch": lambda names=(), mirror=None, root=Path("data/raw"), progress=None: ...,
    "grade": lambda inputs, *, model=None, out=None, per_test=False, cells=None, hints=NO_HINTS,
        threshold=None, repurpose_risk=None, recycle_risk=None, report=None, scheduler=None,
        progress=None, allow_drift=False: ...,
    "init_project": lambda folder: ...,
    "list_graders": lambda: ...,
    "load_grader": lambda model: ...,
    "match": lambda grades_path, series, parallel, out=None: ...,
    "read_file": lambda path, hints=NO_HINTS: ...,
    "simulate": lambda out, *, kind="pulse", cells=24, chemistry="NMC", nominal_ah=21.0, seed=0,
        form=None, unlabelled=False, measure=None: ...,
    "sort": lambda inputs, *, out=None, cells=None, model=None, kind=None, next=None,
        threshold=None, wrong_repurpose=0.02, wrong_recycle=0.05, report=None, test_hours=4.0,
        hints=NO_HINTS, progress=None, columns=None: ...,
    "suggest": lambda inputs, count=10, *, model=None, out=None, cells=None, hints=NO_HINTS,
        kind=None, columns=None: ...,
    "train": lambda inputs, out, *, base=None, kind=None, cells=None, hints=NO_HINTS,
        threshold=None, trials=None, horizon=None, params=None, progress=None, columns=None,
        life_level=None: ...,
    "write_features": lambda inputs, kind, out, *, cells=None, hints=NO_HINTS, progress=None,
        columns=None: ...,
}
# fmt: on


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_arguments_and_options(command):
    arguments, options = (names.split() for names in COMMANDS[command])
    options = [f"--{name}" for name in options]
    today = get_command(app).commands[command].params

    positional = [each.name for each in today if each.param_type_name == "argument"]
    assert positional[: len(arguments)] == [name.rstrip("!") for name in arguments]
    flags = {flag for each in today for flag in (*each.opts, *each.secondary_opts)}
    assert {name.rstrip("!") for name in options} <= flags
    required = {f"{each.opts[0]}!" for each in today if each.required}
    assert required <= {*arguments, *options}


def test_the_version_option_stays():
    assert any("--version" in option.opts for option in get_command(app).params)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_public_name_keeps_its_parameters_and_their_defaults(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    today = inspect.signature(attrgetter(name)(cellgrade)).parameters

    def positional(parameters):
        return [key for key, each in parameters.items() if each.kind == each.POSITIONAL_OR_KEYWORD]

    assert positional(today)[: len(positional(released))] == positional(released)
    defaults = {key: each.default for key, each in released.items()}
    assert {key: today[key].default for key in released} == defaults
    required = {key for key, each in today.items() if each.default is each.empty}
    assert required <= set(released)


@pytest.fixture
def graded(monkeypatch):
    """Today's grades by one of its graders, and those that the release gave."""
    monkeypatch.chdir(FORMAT_2)  # `source` is relative to where the release ran

    def both(kind, inputs, hints):
        released = pd.read_csv(f"simulated_{kind}_grades.csv")
        today = cellgrade.grade(inputs, model=FORMAT_2 / f"{kind}-grader", hints=hints).grades
        return today.mask(today.eq("")), released  # a blank is read from the file as missing

    return both


def assert_same(today, released):
    pd.testing.assert_frame_equal(
        today[released.columns], released, atol=ROUNDING, rtol=0, check_dtype=False
    )


@pytest.mark.parametrize(
    ("kind", "inputs", "hints", "estimates"),
    [
        # It also has to find a heading with a decimal point.
        ("table", "lot/simulated_meter.csv", HINTS, ["soh"]),
        (
            "pulse",
            "simulated_pulse_tests.csv",
            NO_HINTS,
            ["soh", "capacity_ah", "resistance_ohm", "soc_estimate_pct"],
        ),
    ],
)
def test_its_soh_grader_keeps_its_estimates_and_narrows_no_interval(
    graded, kind, inputs, hints, estimates
):
    today, released = graded(kind, inputs, hints)
    assert_same(today, released[["cell_id", *estimates]])
    assert (today["soh_low"] <= released["soh_low"] + ROUNDING).all()
    assert (today["soh_high"] >= released["soh_high"] - ROUNDING).all()
    # A wider interval may turn a verdict into a retest, and into nothing else.
    assert ((today["decision"] == released["decision"]) | (today["decision"] == "retest")).all()


@pytest.mark.parametrize(
    ("kind", "inputs", "hints"),
    [
        ("adapted", "simulated_pulse_tests.csv", NO_HINTS),
        ("life", "simulated_cycles", cellgrade.Hints(nominal_ah=2.8)),
    ],
)
def test_its_adapted_and_life_graders_give_the_same_grades(graded, kind, inputs, hints):
    today, released = graded(kind, inputs, hints)
    assert list(today)[: len(released.columns)] == list(released)
    assert_same(today, released.drop(columns="reason"))


def test_its_lot_goes_on_with_every_capacity_and_quarantine(tmp_path):
    lot = shutil.copytree(FORMAT_2 / "lot", tmp_path / "lot")
    before = pd.read_csv(lot / "sorted.csv")
    sorting = cellgrade.sort(lot, hints=HINTS, out=lot / "sorted.csv")
    assert list(sorting.grades)[: len(before.columns)] == list(before.columns)
    assert sorting.rejected_inputs == 0
    measured, kept = before["basis"] == "measured", ["cell_id", "capacity_ah", "decision"]
    assert (measured.sum(), (before["decision"] == "quarantine").sum()) == (9, 1)
    pd.testing.assert_frame_equal(
        sorting.grades[measured][kept], before[measured][kept], check_names=False
    )
    assert (sorting.grades["basis"] == "measured").equals(measured)
