"""The model card: what a grader is for, how it did on unseen cells, and what it does not know."""

from __future__ import annotations

from collections.abc import Sequence

from cellgrade.models.grader import Grader, Manifest
from cellgrade.pipeline.reports.life_card import life_figures, life_parts
from cellgrade.pipeline.reports.soh_card import soh_figures, soh_parts

_SIMULATED = "**Trained on SIMULATED cells. Its figures and verdicts say nothing about real ones.**"
_OWN_BENCH = (
    "**An own-bench grader.** It holds only with the rig, leads, rest and sampling of its training "
    "tests. On any other it can be wrong with no sign of it."
)
_SCREENING = "A verdict is a screening of capacity, not a safety certification."


def headline(manifest: Manifest) -> str:
    """The card in one line."""
    cells = "SIMULATED" if manifest.origin == "simulated" else "real"
    figures = life_figures if manifest.life else soh_figures
    return f"{manifest.name}, on {cells} cells that it never saw: {figures(manifest.metrics)}"


def model_card(
    grader: Grader,
    left_out: dict[str, int],
    warnings: Sequence[str] = (),
    reads: Sequence[str] = (),
) -> str:
    """The card, in Markdown.

    `left_out` counts the tests that training could not use, by their reason. `reads` tells which
    tests the grader can and cannot read.
    """
    manifest, metrics = grader.manifest, grader.manifest.metrics
    own = life_parts(grader, manifest.life) if manifest.life else soh_parts(grader)
    facts = [
        f"Cells: {manifest.cell_type}; {metrics['tests']} tests in {metrics['groups']} groups.",
        *own.facts,
        f"Data: {manifest.origin}. {manifest.credit}".strip(),
        *own.further_facts,
    ]
    limits = [
        *(f"{warning}." for warning in warnings),
        _SCREENING,
        *own.limits,
        *(f"Training left out {count} tests: {why}." for why, count in left_out.items()),
    ]
    parts = [
        f"# {manifest.name}",
        _SIMULATED if manifest.origin == "simulated" else "",
        _OWN_BENCH if grader.is_own_bench else "",
        _bullets(facts),
        f"## What it can and cannot read\n\n{_bullets(reads)}" if reads else "",
        *own.evidence,
        "## Limits",
        _bullets(limits),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {line}" for line in lines if line)
