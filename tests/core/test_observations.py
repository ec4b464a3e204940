import numpy as np
import pytest

import jaxfish as jf

NAN = np.nan


def test_rows_are_sorted_and_gaps_left_out():
    data = jf.Observations([2002, 2000, 2001, 2003], [3, 1, 0, NAN], {"a": [NAN, 5, 0, 7]})
    assert data.time.tolist() == [2000, 2001, 2002]
    assert data.catch.tolist() == [1, 0, 3]
    assert data.indices["a"].time.tolist() == [2000, 2003]
    assert "zero in 2001" in data.warnings[0]
    np.testing.assert_array_equal(data.to_frame().a, [5, NAN, NAN, 7])


def test_rounded_months_are_periods_of_a_twelfth():
    data = jf.Observations(np.round(2000 + np.arange(30) / 12, 2), np.ones(30))
    assert data.step == 1 / 12
    assert data.periods().tolist() == list(range(30))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2000, 2000], [1, 2]), "time repeats 2000"),
        (([2000, 2001], [1, -2]), "catch is -2 in 2001"),
        (([2000, 2001], [1]), "catch has 1 values for 2 times"),
        (([2000, NAN], [1, 2]), "time is missing"),
        (([2000, 2001], [1, "x"]), "catch must be numbers"),
        (([2000, 2001], [NAN, NAN]), "catch has no values"),
        (([2000, 2001], [1, 2], jf.Index([2000, 2001], [1, 2], [0.1, NAN])), "missing or zero in 2001"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Observations(*arguments)
