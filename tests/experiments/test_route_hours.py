import pandas as pd
import pytest

from cellgrade.experiments.routes import route_outcomes


def test_each_cell_pays_for_the_tests_that_it_takes():
    """Decided at once; by a second step; left open by it; and too full for one."""
    singles = pd.DataFrame(
        {"cell_id": list("abcd"), "soc_pct": 30, "soh_true": [0.9, 0.79, 0.8, 0.7]}
    )
    singles["decision"] = ["repurpose", "retest", "retest", "retest"]
    pairs = pd.DataFrame({"cell_id": list("abbc"), "soc_pct": 30, "step_pct": [20, 15, 20, 15]})
    pairs["decision"] = ["recycle", "recycle", "repurpose", "retest"]
    capacity, one_test, two_steps = route_outcomes(singles, pairs).values()
    assert capacity["hours"].tolist() == [4] * 4
    assert one_test["hours"].tolist() == pytest.approx([0.13, 4.13, 4.13, 4.13], abs=0.01)
    assert two_steps["hours"].tolist() == pytest.approx([0.13, 0.98, 4.98, 4.13], abs=0.01)
    assert one_test["decision"].tolist() == ["repurpose", "recycle", "repurpose", "recycle"]
    assert two_steps["decision"].tolist() == ["repurpose", "repurpose", "repurpose", "recycle"]
