"""One page with every task, and one MLflow run with the headline figures of them all."""

from __future__ import annotations

import logging

from cellgrade.pipeline.reports.overview_page import write_overview
from cellgrade.pipeline.stages import REPORTS, read_plan
from cellgrade.pipeline.stages.register import register


def run() -> None:
    tasks = read_plan("overview")["tasks"]
    write_overview([REPORTS / task for task in tasks], "overview.html")
    register(tasks, whole=True)
    logging.getLogger(__name__).info("Open overview.html to see every task against its baselines.")
