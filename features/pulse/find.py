"""The pulse table of one cell's file: its standard sequences, then any other pulses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.capacity_label import with_capacity
from cellgrade.features.phases import segment
from cellgrade.features.pulse.sequence import Sequence, find_sequences
from cellgrade.features.pulse_faults import closing_pulse, impossible_resistance, no_pulse_error
from cellgrade.features.pulse_response import pulse_responses
from cellgrade.features.sets import Options
from cellgrade.readers.schema import Recording, Tests

_VOLTAGES = [f"u{number}" for number in range(1, 42)]
_CUT_NOTE = "the pulse was cut short"


def find_pulse_tests(recording: Recording, options: Options | None = None) -> Tests:
    """One row a sequence, with u1 to u41, and one a pulse outside any, with its response."""
    series, steps = segment(recording)
    nominal_ah = float(recording.facts.get("nominal_ah", np.nan))
    sequences = find_sequences(series, steps, nominal_ah)
    table = _sequence_rows([sequence for sequence in sequences if sequence.steps], steps)
    taken = [step for sequence in sequences for step in sequence.steps]
    if len(taken) < (steps["kind"] == "pulse").sum():
        others = pulse_responses(series, steps).drop(index=taken, errors="ignore")
        notes = {each.start: each.notes[0] for each in sequences if not each.steps}
        others = others.assign(
            problem=_problems(others, len(steps) - 1),
            note=np.where(
                others["cut_short"], _CUT_NOTE, [notes.get(at, "") for at in others.index]
            ),
            cut_pulses=others["cut_short"].astype(int),
        ).drop(columns="cut_short")
        table = pd.concat([table, others]).fillna({"problem": "", "missing": ""})
    if table.empty:
        raise no_pulse_error(steps)

    return Tests(with_capacity(table, series, steps, recording.facts).reset_index(drop=True))


def _problems(responses: pd.DataFrame, last_step: int) -> pd.Series:
    """Of the pulses outside any sequence."""
    readings = responses[["start_s", "r_start_ohm", "r_end_ohm"]].itertuples()
    problems = [
        closing_pulse(start_s) if step == last_step else impossible_resistance(start_ohm, end_ohm)
        for step, start_s, start_ohm, end_ohm in readings
    ]
    return pd.Series(problems, responses.index, dtype="str")


def _sequence_rows(sequences: list[Sequence], steps: pd.DataFrame) -> pd.DataFrame:
    """Indexed by the position of the first pulse among the steps."""
    at = [sequence.start for sequence in sequences]
    start_s = steps["start_s"].to_numpy(float)[at]
    problems = [
        f"{each.width_s:g} s pulses at {start:.0f} s: {each.problem}" if each.problem else ""
        for each, start in zip(sequences, start_s, strict=True)
    ]
    voltages = np.array([sequence.voltages for sequence in sequences]).reshape(-1, len(_VOLTAGES))
    columns = {
        "problem": pd.array(problems, dtype="str"),
        "note": pd.array(["; ".join(sequence.notes) for sequence in sequences], dtype="str"),
        "pulse_width_s": np.array([sequence.width_s for sequence in sequences]),
        **dict(zip(_VOLTAGES, voltages.T, strict=True)),
        "start_s": start_s,
        "one_c_current_a": np.array([sequence.one_c_current_a for sequence in sequences]),
        "cut_pulses": np.array([sequence.cut_pulses for sequence in sequences], dtype=int),
        "sample_delay_s": np.array([sequence.sample_delay_s for sequence in sequences]),
    }
    return pd.DataFrame(columns, index=at)
