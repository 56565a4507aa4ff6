import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgrade.readers.tables.parsing import (
    AmbiguousDateError,
    parse_dates,
    parse_durations,
    parse_numbers,
    restore_text,
)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["3.5", " 1e-3", None, "n/a", "inf"], None, [3.5, 0.001, np.nan, np.nan, np.nan]),
        (["3,456", "−0,5", "２．１"], None, [3.456, -0.5, 2.1]),
        (["1,234", "1,234.5", "12.5"], ".", [1234, 1234.5, 12.5]),
        (["1.234", "1.234,5", "1 234,5"], ",", [1234, 1234.5, 1234.5]),
        (["3.456", "3.4567"], ",", [3.456, 3.4567]),
    ],
)
def test_numbers(cells, decimal, expected):
    np.testing.assert_array_equal(parse_numbers(pd.Series(cells), decimal), expected)


DURATIONS = {
    "00:00:05": 5,
    "144:02:18": 518538,
    "  3d 18:47:23.42": 326843.42,
    "1.02:00:00": 93600,
    "1-02:00:00": 93600,
    "0 days 00:01:00.5": 60.5,
    "0:01:02:250": 62.25,
    "02:03,5": 123.5,
    "soon": np.nan,
}


def test_durations_alone_and_mixed():
    np.testing.assert_allclose(parse_durations(pd.Series(list(DURATIONS))), [*DURATIONS.values()])
    for text, seconds in DURATIONS.items():
        np.testing.assert_allclose(parse_durations(pd.Series([text, text])), seconds)


@given(st.lists(st.integers(0, 10**10), min_size=1, max_size=20))
def test_any_clock_reading_round_trips(milliseconds):
    text = [
        f"{ms // 3600000}:{ms // 60000 % 60:02}:{ms % 60000 / 1000:06.3f}" for ms in milliseconds
    ]
    np.testing.assert_allclose(parse_durations(pd.Series(text)) * 1000, milliseconds)


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-17 15:04:00",
        "2024-03-17T16:04:00+01:00",
        "03/17/2024 3:04:00 PM",
        "17/03/2024 15:04",
        "17.03.24 15:04:00",
        "17-Mar-24 3:04:00 pm",
        "March 17, 2024 15:04",
        "2024.03.17 15.04.00",
        "2024年3月17日 下午3:04:00",
    ],
)
def test_date_spellings(text):
    assert parse_dates(pd.Series([text]))[0] == pd.Timestamp("2024-03-17 15:04")


def test_day_and_month_are_settled_by_the_column_or_the_user():
    assert parse_dates(pd.Series(["01/02/2024", "13/02/2024"]))[0].month == 2
    assert parse_dates(pd.Series(["01/02/2024"]), day_first=False)[0].month == 1
    with pytest.raises(AmbiguousDateError, match="01/02/2024"):
        parse_dates(pd.Series(["01/02/2024"]))


def test_twelve_in_the_morning_is_midnight():
    dates = parse_dates(pd.Series(["3/17/2024 12:10:00 AM", "3/17/2024 12:10:00 PM"]))
    assert dates.dt.hour.tolist() == [0, 12]


@given(st.text("'=+-@\t\ra0", max_size=4))
def test_restoring_undoes_exactly_the_apostrophe(text):
    inert = "'" + text if text.startswith(tuple("=+-@\t\r'")) else text
    assert restore_text(pd.Series([inert]))[0] == text
