"""What holding on other benches costs, and the grader that does not. All simulated."""

from dataclasses import replace

import pytest
from typer.testing import CliRunner

import cellgrade
from cellgrade.pipeline.cli.commands import app
from cellgrade.pipeline.reports.soh_card import bench_remark


def test_an_own_bench_grader_says_so_wherever_it_is_used(new_tests, quick_params, tmp_path):
    new_tests.to_csv(tests := tmp_path / "tests.csv", index=False)
    options = ["--out", str(own := tmp_path / "own"), "--params", str(quick_params), "--own-bench"]
    printed = CliRunner().invoke(app, ["train", str(tests), *options]).output
    assert "own-bench grader" in printed
    assert "**An own-bench grader.**" in (own / "card.md").read_text(encoding="utf-8")

    grading = cellgrade.grade(tests, model=own)
    assert grading.grades["reason"].str.contains("own-bench grader").all()
    for warnings in (grading.warnings, cellgrade.sort(tests, model=own).warnings):
        assert any("own is an own-bench grader" in warning for warning in warnings)
    assert cellgrade.train(new_tests[:6], tmp_path / "adapted", base=own).is_own_bench


def test_the_default_reports_its_cost_and_no_such_warning(new_tests, small_grader):
    grader = cellgrade.load_grader(small_grader)
    metrics = grader.manifest.metrics
    assert metrics["own_bench"]["tests"] == metrics["tests"]
    assert metrics["own_bench"]["mae_points"] != metrics["mae_points"]
    assert f"about {metrics['own_bench']['mae_points']:.2f} points in place of" in grader.card
    assert not any("own-bench" in w for w in cellgrade.grade(new_tests, model=grader).warnings)


@pytest.mark.parametrize(
    ("error", "decided", "is_named"), [(1.6, 0.45, True), (2.3, 0.73, True), (2.3, 0.5, False)]
)
def test_the_option_is_named_when_the_cost_is_much(small_grader, error, decided, is_named):
    grader = cellgrade.load_grader(small_grader)
    metrics = {"mae_points": 2.4, "decided_share": 0.45}
    metrics["own_bench"] = {"mae_points": error, "decided_share": decided}
    grader = replace(grader, manifest=grader.manifest.model_copy(update={"metrics": metrics}))
    assert ("--own-bench" in bench_remark(grader)) == is_named
