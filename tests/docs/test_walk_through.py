"""Follow docs/walk-through.md as its reader would, and compare what comes with what it shows."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "walk-through.md").read_text(encoding="utf-8")
#: A command with its output, or a table under a comment that says which file it belongs to.
STEP = re.compile(
    r"```sh\n(?P<command>[^\n]*)\n```\n\n```text\n(?P<output>.*?)```"
    r"|<!-- (?P<action>typed into|rows of) (?P<file>\S+) -->\n(?P<table>(?:\|[^\n]*\n)+)",
    re.DOTALL,
)
DECIMAL = re.compile(r"\d+\.\d+")
NOMINAL_AH, THRESHOLD = 2.6, 0.8


def read_sheet(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def parse_table(markdown):
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines()
    )
    return pd.DataFrame(rows, columns=header)


def assert_as_shown(actual, shown):
    """The words must be the same. A decimal may differ by one in the last place that is shown."""
    assert DECIMAL.sub("#", actual).split() == DECIMAL.sub("#", shown).split()
    for got, wanted in zip(DECIMAL.findall(actual), DECIMAL.findall(shown), strict=True):
        last_place = 10.0 ** -len(wanted.partition(".")[2])
        assert float(got) == pytest.approx(float(wanted), abs=1.01 * last_place), actual


def run(command, folder):
    """What the command prints, with its messages in the order that a terminal shows them."""
    program, *arguments = shlex.split(command)
    env = {name: value for name, value in os.environ.items() if name != "COLUMNS"}
    done = subprocess.run(
        [shutil.which(program, path=Path(sys.executable).parent), *arguments],
        cwd=folder,
        env=env | {"PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def type_in(path, typed, tester):
    sheet = read_sheet(path)
    asked = sheet["test_order"] != ""
    assert sheet["cell_id"][asked].tolist() == typed["cell_id"].tolist()
    assert typed["capacity_ah"].tolist() == tester[typed["cell_id"]].tolist()
    sheet.loc[asked, "capacity_ah"] = typed["capacity_ah"].to_numpy()
    sheet.to_csv(path, index=False)


def assert_has_rows(path, shown):
    key = shown.columns[0]
    actual = read_sheet(path).set_index(key).loc[shown[key]].reset_index()[shown.columns]
    assert_as_shown(actual.to_csv(), shown.to_csv())


def test_the_walk_through_goes_as_it_says(tmp_path):
    folder = shutil.copytree(DOCS / "example", tmp_path / "example")
    tester = read_sheet(folder / "simulated-tester.csv").set_index("cell_id")["capacity_ah"]
    steps = list(STEP.finditer(PAGE))
    assert len(steps) == PAGE.count("```sh") + PAGE.count("\n|---")  # none goes unchecked

    for step in steps:
        if step["command"]:
            assert_as_shown(run(step["command"], folder), step["output"])
        elif step["action"] == "typed into":
            type_in(folder / step["file"], parse_table(step["table"]), tester)
        else:
            assert_has_rows(folder / step["file"], parse_table(step["table"]))

    decision = read_sheet(folder / "sorted.csv").set_index("cell_id")["decision"]
    good = tester.astype(float) / NOMINAL_AH >= THRESHOLD
    wrong_repurposes = ((decision == "repurpose") & ~good).sum()
    wrong_recycles = ((decision == "recycle") & good).sum()
    assert f"{wrong_repurposes} wrong repurposes and {wrong_recycles} wrong recycles" in PAGE
