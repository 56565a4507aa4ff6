"""Sources: how a data set under `data/raw/` becomes labelled tests, and what stands in for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cellgrade.features.named_modules import Registry
from cellgrade.features.sets import Options
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.readers.schema import Tests


@dataclass(frozen=True)
class Source:
    """One data set. Each function takes a root laid out like `data/raw/`."""

    #: The files that `load` reads; empty where the data set is absent.
    files: Callable[[Path, Request], list[Path]]
    #: Labelled tests, ready for the feature set's `describe`.
    load: Callable[[Path, Request], Tests]
    #: Who measured the real data, for the model card.
    credit: str
    #: Writes simulated cells under the root, in the data set's own format, from a seed.
    simulate: Callable[[Path, Request, int], None] | None = None
    options: type[Options] = Options
    #: For the model card: which tests a grader of the real data can and cannot read.
    reads: tuple[str, ...] = ()


#: `NAME/source.py` defines the `SOURCE` called NAME, and `NAME/source_PART.py` that of NAME-PART.
source = Registry[Source](
    "source",
    "SOURCE",
    {
        (path.parent.name + path.stem.removeprefix("source")).replace("_", "-"): (
            f"{__package__}.{path.parent.name}.{path.stem}"
        )
        for path in sorted(Path(__file__).parent.glob("*/source*.py"))
    },
)
