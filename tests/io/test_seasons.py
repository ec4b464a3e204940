import pandas as pd
import pytest

import jaxfish as jf

from support import approx


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "season.csv").write_text(text.replace(" ", "\n"))
        return jf.read(tmp_path / "season.csv", **options)

    return read


@pytest.mark.parametrize(
    ("header", "times", "step", "days"),
    [
        ("day", "1 2 3", None, 1),
        ("Week", "14 15 16", None, 7),
        ("period", "1 2 3", "month", 365 / 12),
        ("time", "0 1 2", "week", 7),
        ("date", "2023-12-25 2024-01-01 2024-01-08", None, 7),
        ("date", "30/01/2024 31/01/2024 01/02/2024", None, 1),
        ("date", "2024-01-01 2024-02-01 2024-03-01", None, 365 / 12),
        ("date", "Mar30 Mar31 Apr1", None, 1),
    ],
)
def test_a_rows_length_comes_from_its_dates_its_header_or_the_step(read, header, times, step, days):
    data = read(f"{header},catch,effort " + " ".join(f"{t},{9 - i},2" for i, t in enumerate(times.split())), step=step)
    assert data.step == approx(days / 365) and data.catch.tolist() == [9, 8, 7]
    assert data.step_known and not data.warnings


def test_absent_rows_are_closed_and_weights_give_numbers(read):
    data = read("day,catch,effort,mean_weight 4,30,2,0.5 1,50,1,0.25 2,0,0,")
    assert (data.catch.tolist(), data.effort.tolist()) == ([200, 0, 0, 60], [1, 0, 0, 2])


def test_mortality_needs_a_known_row_length(read):
    with pytest.raises(jf.InputError, match="--step"):
        jf.deplete(read("period,catch,effort 1,9,1 2,8,1 3,7,1"), natural_mortality=0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,catch,effort 1,9,1 2,8,0", 'row 3, column "effort" is 0, but there is catch'),
        ("day,catch,effort 1,9,1 2,8,-1", 'row 3, column "effort": -1 is negative'),
        ("day,catch,effort 1,9,1 2,,1", 'row 3, column "catch" is blank'),
        ("day,catch,effort 1,9,1 1,8,1", "row 3.* repeats"),
        ("day,catch,effort 1,9,1 1.5,8,1", "whole number"),
        ("date,catch,effort 01/02/2024,9,1 02/02/2024,8,1", "Give --day-first or --month-first"),
        ("date,catch,effort 2001-01-01,9,1 2005-01-01,8,1", "too long for one season"),
        ("day,catch,effort,mean_weight 1,9,1,2 2,8,1,", "needs a mean weight"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(jf.InputError, match=message):
        read(text)


def season_of(**clock):
    return jf.read(pd.DataFrame(clock | {"catch": [9, 8, 7, 6], "effort": 1})[::-1])


@pytest.mark.parametrize(
    "clock",
    [
        {"year": [2020, 2020, 2021, 2021], "week": [51, 52, 1, 2]},
        {"year": [2020, 2020, 2021, 2021], "week": [52, 53, 1, 2]},
        {"year": [2020, 2020, 2021, 2021], "week": [1, 2, 3, 4]},
        {"año": [2020, 2020, 2021, 2021], "día": [365, 366, 1, 2]},
        {"Days at sea": [9, 2, 5, 7], "Semaine": [1, 2, 3, 4], "Cumulative catch": [9, 17, 24, 30]},
    ],
)
def test_a_season_keeps_its_order(clock):
    assert season_of(**clock).catch.tolist() == [9, 8, 7, 6]


@pytest.mark.parametrize("clock", [{"week": [51, 52, 1, 2]}, {"month": [11, 12, 1, 2]}, {"day": [29, 30, 1, 2]}])
def test_numbers_that_start_again_are_not_sorted(clock):
    with pytest.raises(jf.InputError, match="seems to start again"):
        season_of(**clock)
