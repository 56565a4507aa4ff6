"""What the HTML pages share: colours, number formats, and rendering into one offline file."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

from cellgrade.pipeline.outputs.safe_writing import atomic_file

#: The decisions in the order shown. The colours differ in lightness too, for print and for eyes
#: that confuse red and green.
DECISION_COLOURS = {
    "repurpose": "#12805c",
    "retest": "#e3a008",
    "recycle": "#5b6f95",
    "quarantine": "#c62f3e",
    "rejected": "#a3a9b3",
}
TEMPLATES = Path(__file__).parent / "templates"


def known(value: Any) -> bool:
    """Whether the value is a finite number: metrics may be null, absent or NaN."""
    return isinstance(value, int | float) and math.isfinite(value)


def number(value: Any, digits: int = 0) -> str:
    return f"{value:z,.{digits}f}" if known(value) else "–"


def percent(fraction: Any, digits: int = 0) -> str:
    if not known(fraction):
        return "–"
    least = 10.0**-digits
    shown = f"<{least:g}" if 0 < 100 * fraction < least / 2 else f"{100 * fraction:z.{digits}f}"
    return f"{shown}\u00a0%"


def write_page(path: str | os.PathLike[str], template: str, **values: Any) -> None:
    """Render a template. Every value is escaped unless the template marks it safe."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent)
    environment.tests["known"] = known
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(colours=DECISION_COLOURS, **values)
    with atomic_file(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace", newline="\n")
