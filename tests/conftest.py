import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")

RAW = Path(os.environ.get("CELLGRADE_TEST_DATA", Path(__file__).parents[1] / "data" / "raw"))


@pytest.fixture(scope="session")
def real():
    """`real("pulsebat")` is that path under the fetched data; the test skips where it is absent."""

    def locate(relative):
        path = RAW / relative
        if not path.exists():
            pytest.skip(f"needs real data ({relative}): run `cellgrade fetch`")
        return path

    return locate


@pytest.fixture
def no_campaign_allowance(monkeypatch):
    """Graders without a held-out campaign allow for no shift."""
    monkeypatch.setattr("cellgrade.models.campaigns.PULSEBAT_SHIFT", 0.0)
