import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from cellgrade.models.grader import Grader
from cellgrade.pipeline.grade import grade
from cellgrade.readers.errors import InputError

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(VERSION_1 / "grader", tmp_path / "my-grader")


def test_saving_again_changes_no_estimate(folder, tmp_path):
    Grader.load(folder).save(tmp_path)
    old, new = (
        grade(VERSION_1 / "simulated_tests.csv", model=m).grades for m in (folder, tmp_path)
    )
    pd.testing.assert_frame_equal(old, new, check_exact=True)
    assert Grader.load(tmp_path).manifest.metrics == Grader.load(folder).manifest.metrics


@pytest.mark.parametrize("name", ["weights.npz", "estimator.json", "manifest.json"])
@pytest.mark.parametrize("damage", ["cut", "deleted"])
def test_a_damaged_grader_is_refused_by_name(folder, name, damage):
    path = folder / name
    path.write_bytes(path.read_bytes()[:100]) if damage == "cut" else path.unlink()
    with pytest.raises(InputError, match=f"my-grader.*{name}"):
        Grader.load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4, "new": 1}, "my-grader.*format version 4.*upgrade"),
        ({"threshold": 80}, "damaged: threshold"),
        ({"kind": "other"}, "damaged: unknown kind"),
        ({"features": ["u1"]}, "damaged: the features"),
    ],
)
def test_a_newer_or_edited_manifest_is_refused(folder, change, message):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Grader.load(folder)
