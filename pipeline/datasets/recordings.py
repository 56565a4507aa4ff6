"""A data set's recordings as tests, found just as in a user's file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cellgrade.pipeline.inputs.extraction import Request, find_tests, skipped
from cellgrade.readers.errors import InputError, NoTestError
from cellgrade.readers.schema import Recording, Tests


def tests_of(read: Callable[[], Recording], known: Mapping[str, Any], request: Request) -> Tests:
    """The tests in a recording, each with the `known` columns; else one row that says why not."""
    try:
        recording = read()
        tests = find_tests(
            replace(recording, facts={**recording.facts, **known}),
            request.features,
            request.feature_options,
            request.safety,
        )
    except (InputError, NoTestError) as error:
        return skipped(known, error)
    own = {name: value for name, value in known.items() if name not in tests.table}
    return Tests(tests.table.assign(**own), tests.signals)
