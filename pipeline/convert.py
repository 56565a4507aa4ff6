"""Write any cycler file in the Battery Data Format."""

from __future__ import annotations

from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import write_table
from cellgrade.readers.errors import InputError
from cellgrade.readers.files import read_file
from cellgrade.readers.frames import AnyPath, AnyTable, as_file
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import UNIX_TIME, Recording, temperature_columns


def convert(path: AnyTable, out: AnyPath, hints: Hints = NO_HINTS) -> Recording:
    """Write a time series as BDF, and return it with its notes.

    Voltages stay as measured, whatever the series count. Unix time needs the dates' zone.

    Args:
        path: A cycler's export, or a DataFrame of one.
        out: A .csv or .parquet file.
        hints: What the file does not state, or states unclearly.
    """
    with as_file(path) as file:
        check_output(out, [file], (".csv", ".parquet"))
        recording = read_file(file, hints)
        if not isinstance(recording, Recording):
            raise InputError(file, "is a pulse table: only a time series can be written as BDF")
        if recording.form != "timeseries":
            what = "a step log" if recording.form == "steps" else "an impedance spectrum"
            raise InputError(file, f"is {what}: only a time series can be written as BDF")
    data = recording.data.drop(columns=[UNIX_TIME] if recording.local_dates else [])
    # BDF now prefers `Temperature T1 / degC`; a recording keeps the label that programs know.
    preferred = {name: name.removeprefix("Surface ") for name in temperature_columns(data)}
    write_table(data.rename(columns=preferred), out)
    return recording
