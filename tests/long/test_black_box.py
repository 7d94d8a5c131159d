import pytest

import imisjax as imis
from tests import known
from tests.models.test_black_box import closure


@pytest.mark.parametrize(
    "method", [imis.Auto(), imis.IMIS(), imis.Opt(), imis.ShOpt()], ids=lambda m: type(m).__name__
)
def test_a_black_box_is_right_and_every_call_is_counted(method):
    calls = []
    result = imis.sample(closure(lambda: calls.append(None)), method)
    known.assert_conjugate(result)
    assert result.n_evaluations == len(calls)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: 1 / 0, "ZeroDivisionError"),
        (lambda p: known.Y, "scalar"),
        (lambda p: None, "None"),
    ],
)
def test_a_broken_black_box_is_an_error(function, message):
    with pytest.raises(ValueError, match=message):
        imis.sample(known.black_box(function))
