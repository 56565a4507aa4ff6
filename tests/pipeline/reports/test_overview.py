import pytest

from cellgrade.pipeline.reports.figures import task_figure
from cellgrade.pipeline.reports.overview_page import write_overview
from cellgrade.readers.errors import InputError


def test_real_and_simulated_tasks_stand_apart(task, tmp_path, browser):
    folders = [
        task("made-up", origin="simulated", mae_points=0.01),
        task("wins", cells=22278, groups=66),
        task("loses", mae_points=3.0),
        task("<b>", baselines={"median": {"mae_points": 7}, "published": None}, learners=None),
    ]
    task_figure(folders[1]).savefig(folders[1] / "diagnostics.png")
    write_overview(folders, tmp_path / "overview.html")
    browser.open(tmp_path / "overview.html")
    assert browser.texts("#headlines b") == ["3", "1 of 2", "3 of 3"]
    assert browser.texts("#real tbody th") == ["wins", "loses", "<b>"]
    figures = browser.texts("#real tbody tr:first-child .number")
    assert figures[:7] == ["66", "300", "1.61", "2.25", "7.50", "90 %", "–"]
    assert browser.texts("#simulated tbody th") == ["made-up"]
    assert browser.texts(".task h2") == ["wins", "loses", "<b>", "made-up SIMULATED"]
    assert browser.run("[...document.images].map(image => image.naturalWidth)") == [1560]
    browser.click("#simulated a")
    assert browser.texts(":target h2") == ["made-up SIMULATED"]
    assert browser.complaints() == []


def test_simulated_tasks_alone_give_no_headline(task, tmp_path):
    write_overview([task("made-up", origin="simulated")], tmp_path / "overview.html")
    page = (tmp_path / "overview.html").read_text(encoding="utf-8")
    assert 'id="headlines"' not in page
    assert "No task has been trained on real cells" in page
    assert "cellgrade fetch" in page


def test_a_task_without_metrics_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent.metrics\.json: cannot be read"):
        write_overview([tmp_path / "absent"], tmp_path / "overview.html")
