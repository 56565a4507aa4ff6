"""What the card of one kind of grader has of its own. `card.py` lays the parts out."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CardParts:
    """Each text is Markdown, and an empty one is left out."""

    #: The lines between those on the cells and on the data: the test, the estimate and the rule.
    facts: list[str]
    #: The lines after that on the data.
    further_facts: list[str]
    #: Headings, paragraphs and tables about held-out cells.
    evidence: list[str]
    limits: list[str]
