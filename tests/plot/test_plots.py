"""Labels, plots and the command line."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import imisjax as imis
from imisjax.plot.style import literal
from tests import known


def test_names_that_differ_anywhere_have_labels_that_differ():
    names = ["a" * n + digit + "b" * n for n in (5, 25, 90) for digit in "12"]
    assert len(set(map(literal, names))) == 6


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_profile_draws_the_likelihood_and_the_prior():
    model = known.decay()
    prior, likelihood, _ = imis.plot.profile(model, imis.sample(model), "rate", [0.2, 0.5, 2]).axes
    rates, values = likelihood.lines[0].get_data()
    np.testing.assert_allclose(values, known.decay_log_likelihood(rates), rtol=1e-5)
    np.testing.assert_allclose(prior.lines[0].get_ydata(), stats.lognorm.logpdf(rates, 1))


def test_predict_goes_beyond_the_data():
    model = known.decay()
    result = imis.sample(model)
    prediction = imis.predict(model, result, times=[9, 2.5])
    path = 2 * np.exp(-np.outer(result.draws["rate"], [9, 2.5]))
    np.testing.assert_allclose(prediction.states["x"], path, rtol=1e-4)
    assert stats.kstest((prediction.observations["x"] - path).ravel() / 0.1, "norm").pvalue > 1e-3
    np.testing.assert_array_equal(
        imis.plot.fit(model, result).axes[0].lines[-1].get_ydata(), known.DECAY["x"]
    )
    with pytest.raises(ValueError, match="before t0"):
        imis.predict(model, result, times=[-1])


def test_progress_goes_to_standard_error(capsys):
    imis.sample(known.conjugate(), progress=True)
    captured = capsys.readouterr()
    assert "Auto: draw" in captured.err and not captured.out


def test_help_and_examples_do_not_import_jax(python):
    for command, expected in (("--help", "run"), ("examples", "theta-ricker")):
        out, err = python("-X", "importtime", "-m", "imisjax", command).communicate()
        assert expected in out and "typer" in err and " jax" not in err
