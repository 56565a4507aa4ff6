import re

import numpy as np
import pandas as pd
import pytest

from cellgrade.pipeline.reports import batch_report
from cellgrade.pipeline.reports.batch_report import write_batch_report

IDS = "#table .row th"


@pytest.fixture
def grades():
    soh = np.array([0.9, 0.8, 0.7, 1.0, 0.85, np.nan])
    return pd.DataFrame(
        {
            "cell_id": ["c10", "c9", "c2", "c1", "hot", "broken"],
            "source": ["pallet.csv"] * 5 + ["broken.csv"],
            "model": ["lfp"] * 5 + [""],
            "soh": soh,
            "soh_low": soh - 0.05,
            "soh_high": soh + 0.05,
            "capacity_ah": 10 * soh,
            "resistance_ohm": 0.003,
            "p_repurpose": [0.98, 0.5, 0.02, 1, np.inf, np.nan],
            "decision": ["repurpose", "retest", "recycle", "repurpose", "quarantine", "rejected"],
            "grade": ["B", "B", "C", "A", "", None],
            "reason": ["fine", "too near", "worn", "fine", "heats", "row 7: u3 is blank"],
        }
    )


@pytest.fixture
def report(tmp_path, browser):
    def show(grades, **options):
        curves = pd.DataFrame({"u1": 3.3, "u2": 3.3 + 0.1 / grades["soh"], "u3": 3.31})
        options = {"curves": curves, "cards": {}, "threshold": 0.8} | options
        write_batch_report(tmp_path / "report.html", grades, **options)
        browser.open(tmp_path / "report.html")
        return browser

    yield show
    assert browser.complaints() == []


def test_the_summary(grades, report):
    card = "# About\n\n| Error |\n|---|\n| 2.5 |\n\n- a limit"
    page = report(grades, cards={"lfp": card}, warnings=["trained on simulated cells"])
    assert page.texts(".tile b") == ["33.3 %", "19.0 Ah", "85.0 %", "1"]
    assert page.texts("#capacity small")[0].startswith("18.0 Ah")
    assert page.texts("#by-decision td:nth-child(3)") == ["2", "1", "1", "1", "1"]
    assert page.texts("#by-grade tr:nth-child(2) .number") == ["2", "1", "85.0 %", "9.0", "8.5"]
    assert page.texts("#rejected td") == ["broken.csv", "row 7: u3 is blank"]
    assert page.texts("#quarantine tbody th") == ["hot"]
    assert page.texts("[role=alert]") == ["Warning: trained on simulated cells"]
    assert page.texts(".card :is(h3, td, li)") == ["About", "2.5", "a limit"]
    assert "not a safety certification" in page.texts(".screening")[0]
    bars = page.texts("#histogram rect")
    assert len(bars) == 5
    assert "80 to 82 %: 1 retest" in bars  # a cell at the threshold is right of its line


def test_sorting_filtering_and_a_cells_curve(grades, report):
    page = report(grades)
    page.click("[data-key=cell_id]")
    assert page.texts(IDS) == ["broken", "c1", "c2", "c9", "c10", "hot"]
    page.click("[data-key=soh]")
    assert page.texts(IDS) == ["c2", "c9", "hot", "c10", "c1", "broken"]
    page.click("[data-key=soh]")
    assert page.texts(IDS) == ["c1", "c10", "hot", "c9", "c2", "broken"]
    page.choose("#filter-grade", "B")
    assert page.texts(IDS) == ["c10", "c9"]
    page.type("#search", "NEAR")
    assert page.texts(IDS) == ["c9"]
    page.click(IDS)
    assert page.texts(".curve circle") == ["u1: 3.3 V", "u2: 3.425 V", "u3: 3.31 V"]
    assert page.texts(".detail dd")[:2] == ["80.0 % (90 % interval: 75.0 to 85.0 %)", "too near"]
    page.choose("#filter-decision", "recycle")
    assert page.texts("#count") == ["No cell matches"]


def test_a_cells_rested_curve_is_drawn_as_far_as_it_is_known(grades, report):
    rested = pd.DataFrame({20: 3.6, 25: 3.65, 30: np.nan}, grades.index)
    page = report(grades, rested=rested)
    page.type("#search", "c9")
    page.click(IDS)
    assert page.texts(".rested circle") == ["20 %: 3.6 V", "25 %: 3.65 V"]
    assert "charging side" in page.texts(".rested .note")[0]


def test_users_text_is_inert_and_unchanged(grades, report):
    texts = [
        "<script>window.ran=1</script>",
        "</script><img src=x onerror='window.ran=1'>",
        "<!--<script> */ a\u2028b",
        "{{ 7*7 }} &amp; =1+1 10号",
        '"><b>\\',
        "__proto__",
    ]
    grades = grades.assign(cell_id=texts, source=texts, model=texts, grade=texts, reason=texts)
    card = "\n\n".join([*texts, "![x](absent.png) [x](javascript:window.ran=1)"])
    page = report(grades, cards={texts[0]: card}, warnings=texts)
    page.run("document.querySelectorAll('.row').forEach(row => row.click())")
    assert page.texts(IDS) == page.texts(".reason") == texts
    assert page.texts("#by-grader tbody th") == sorted(texts)
    assert page.run("window.ran") is None
    assert len(page.texts("script")) == 2
    assert page.texts("img, a[href^=javascript]") == []


def test_ten_thousand_cells_are_paged_and_can_all_be_found(grades, report):
    many = grades.iloc[np.arange(10_000) % 4].assign(cell_id=[f"n{n}" for n in range(10_000)])
    page = report(many)
    page.click("#next")
    assert page.texts("#count") == ["51–100 of 10,000"]
    assert page.texts(IDS) == [f"n{n}" for n in range(50, 100)]
    page.type("#search", "n9999")
    assert page.texts(IDS) == ["n9999"]


def test_printing_takes_more_than_the_page_on_screen(grades, report):
    page = report(grades.iloc[[0] * 150].assign(cell_id=[f"n{n}" for n in range(150)]))
    pages = len(re.findall(rb"/Type /Page\b", page.pdf()))
    assert 4 <= pages <= 8
    assert page.texts("#printed") == ["150 of 150 rows."]
    assert len(page.texts(IDS)) == 50


def test_a_huge_batch_keeps_true_totals_and_all_its_rare_rows(grades, report, monkeypatch):
    monkeypatch.setattr(batch_report, "_TABLE_ROWS", 20)
    many = pd.concat([grades.iloc[[0] * 994].assign(cell_id=list(map(str, range(994)))), grades])
    page = report(many)
    assert page.texts("#yield small") == ["996 of 1,000 cells"]
    assert len(page.texts(IDS)) == 20
    assert {"c9", "c2", "hot", "broken"} < set(page.texts(IDS))
    assert "20 of the 1,000 rows" in page.texts("#cells > .warning")[0]


def test_several_tests_of_a_cell_count_its_capacity_once(grades, report):
    page = report(grades.iloc[[0, 3, 0, 1]].assign(cell_id=["a", "a", "b", "b"]))
    assert page.texts("#yield small") == ["3 of 4 tests"]
    assert page.texts("#capacity b") == ["9.5 Ah"]  # b has a test that did not pass


@pytest.mark.parametrize("rows", [[], [5], [0]])
def test_a_batch_with_next_to_nothing_in_it(grades, report, rows):
    page = report(grades.iloc[rows].assign(capacity_ah=np.nan), curves=pd.DataFrame())
    page.run("document.querySelector('.row')?.click()")
    assert page.texts(".detail p") == ["No curve was recorded."] * len(rows)
    assert not re.search(r"\bnan\b|undefined", page.run("document.body.innerText"), re.I)


def test_curves_must_match_the_grades(grades, tmp_path):
    with pytest.raises(ValueError, match="1 curves do not match 6 grades"):
        write_batch_report(
            tmp_path / "a.html", grades, curves=pd.DataFrame({"u1": [3]}), cards={}, threshold=0.8
        )
