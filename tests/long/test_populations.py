"""Fits of populations, against closed forms and quadrature."""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

import imisjax as imis
from benchmarks import problems
from imisjax.report import write_report
from tests import known
from tests.models.population.test_effects import DOSES, TIMES, exactly, lines
from tests.models.population.test_nonmem import RATE, levels, one_compartment


@pytest.mark.parametrize("engine", ["jax", "diffrax"])
def test_the_other_engines_reach_the_steady_state(engine):
    dose = imis.Dose(0, 100, every=12, steady_state=True)
    found = levels(
        imis.Experiment({"time": [4], "level": [0]}, t0=0, doses={"body": dose}), engine=engine
    )
    np.testing.assert_allclose(found, 100 * np.exp(-4 * RATE) / -np.expm1(-12 * RATE), 1e-4)


def test_a_gradient_passes_through_the_steady_state():
    t, dose = np.array([2.0, 7, 11]), imis.Dose(0, 100, every=12, steady_state=True)
    data = {"time": t, "level": 100 * np.exp(-0.1 * t) / -np.expm1(-1.2)}
    fit = imis.optimize(
        one_compartment(imis.Experiment(data, t0=0, doses={"body": dose})), n_starts=4
    )
    assert fit.point["k"] == pytest.approx(0.1, rel=1e-4)


MU, OMEGA = (
    axis.ravel() for axis in np.meshgrid(np.arange(-2, 4, 0.02), np.arange(0.005, 4, 0.01))
)


LOGS = exactly(MU, OMEGA)[0].sum(1) + stats.norm.logpdf(MU, 0, 2) + stats.halfnorm.logpdf(OMEGA)


WEIGHTS = np.exp(LOGS - logsumexp(LOGS))


@pytest.fixture(scope="module")
def fitted():
    return (model := lines()), imis.sample(model, n_draws=2000)


@pytest.mark.parametrize("centred", [True, False])
def test_the_posterior_and_the_effects_are_the_closed_forms(centred, fitted):
    result = fitted[1] if centred else imis.sample(lines(False), n_draws=2000)
    assert result.converged
    assert list(result.draws) == ["mu", "omega"] and result.effects["rate"].shape == (2000, 8)
    known.assert_evidence(result, logsumexp(LOGS) + np.log(0.02 * 0.01))
    for name, grid in (("mu", MU), ("omega", OMEGA)):
        known.assert_moments(
            result, name, mean := WEIGHTS @ grid, np.sqrt(WEIGHTS @ grid**2 - mean**2)
        )
    _, means, variances = exactly(MU, OMEGA)
    mean = WEIGHTS @ means
    rates = result.effects["rate"] + (0 if centred else result.draws["mu"][:, None])
    sd = np.sqrt(WEIGHTS @ (variances + means**2) - mean**2)
    assert (abs(rates.mean(0) - mean) < 0.13 * sd).all() and (
        abs(rates.std(0) / sd - 1) < 0.15
    ).all()


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_checkpoint_resumes_and_knows_its_model(tmp_path, version):
    path = shutil.copy(known.STORED / f"checkpoint-{version}-population.npz", tmp_path)
    with pytest.raises(ValueError, match="another model"):
        imis.sample(lines(noise=1.0), n_draws=500, checkpoint=path)
    result = imis.sample(lines(), n_draws=500, checkpoint=path)
    assert result.converged and result.effects["rate"].shape == (500, 8)
    known.assert_evidence(result, logsumexp(LOGS) + np.log(0.02 * 0.01))


def test_correlated_effects_enter_the_start_the_doses_and_the_observation():
    data, root = np.array([[0.3, 1.9], [-1.0, -0.4]]), np.linalg.cholesky([[1, 0.7], [0.7, 1]])
    dose = imis.Dose(1.5, lambda p: p["b"][1])
    model = imis.ODEModel(
        {"root": dist.LKJCholesky(2, 2.0)},
        lambda t, y, p: {"x": 0.0},
        lambda p: {"x": p["b"][0]},
        lambda t, y, p: {"x": dist.Normal(y["x"] + p["shift"], 0.2)},
        [imis.Experiment({"time": [1, 2], "x": x}, t0=0, doses={"x": dose}) for x in data],
        effects=lambda p: {
            "b": dist.MultivariateNormal(jnp.zeros(2), scale_tril=p["root"]),
            "shift": dist.Normal(0, 0.5),
        },
    )
    design = np.tril(np.ones((2, 2))) @ root
    exact = stats.multivariate_normal.logpdf(data, cov=design @ design.T + 0.25 + 0.04 * np.eye(2))
    np.testing.assert_allclose(imis.evaluate(model, {"root": [root] * 4}), exact.sum(), atol=0.15)


def test_a_subject_whose_weights_are_poor_is_named(monkeypatch):
    """Its data confine two effects to a thin ring, which no few draws can follow."""
    monkeypatch.setattr("imisjax.evaluation.subjects.integral.MOST_DRAWS", 32)  # To be quick.
    model = imis.ODEModel(
        {"mu": dist.Normal(0, 0.1)},
        lambda t, y, p: {"x": 0.0},
        lambda p: {"x": (p["b"] ** 2).sum()},
        lambda t, y, p: {"x": dist.Normal(y["x"], p["noise"])},
        [
            imis.Experiment({"time": [1], "x": [4.0]}, covariates={"noise": noise}, name=name)
            for name, noise in (("easy", 5.0), ("ring", 1e-3))
        ],
        effects=lambda p: {"b": dist.Normal(p["mu"] * jnp.ones(3), 1)},
    )
    result = imis.sample(model, max_evaluations=10_000)
    assert not result.converged and 'subject "ring" could not' in " ".join(result.warnings)


def test_a_lag_of_each_subjects_own_puts_kinks_in_its_posterior():
    rng, times = np.random.default_rng(0), np.array([0.5, 1, 1.5, 2, 4])

    def level(lag, rate):
        return 1 - np.exp(-rate[..., None] * np.maximum(times - lag[..., None], 0))

    seen = level(rng.lognormal(0, 0.5, 10), rng.lognormal(1, 0.5, 10)) + rng.normal(
        0, 0.02, (10, 5)
    )
    model = imis.ODEModel(
        {"lag": dist.LogNormal(0, 1), "rate": dist.LogNormal(0, 1)},
        lambda t, y, p: {"gut": -p["rate_i"] * y["gut"], "body": p["rate_i"] * y["gut"]},
        lambda p: {"gut": 0.0, "body": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["body"], 0.02)},
        [
            imis.Experiment(
                {"time": times, "x": x},
                t0=0,
                doses={"gut": imis.Dose(0, 1, lag=lambda p: p["lag_i"])},
            )
            for x in seen
        ],
        effects=lambda p: {f"{k}_i": dist.LogNormal(jnp.log(p[k]), 0.5) for k in ("lag", "rate")},
    )
    result = imis.sample(model, n_draws=1000)
    assert result.converged and result.settings["draws for each subject"] <= 128

    own, shared = np.arange(-4, 5, 0.01), np.arange(-3, 4, 0.05)  # By quadrature, in logs.
    fitted = level(*np.exp(np.meshgrid(own, own, indexing="ij")))
    given = 0.01 * stats.norm.pdf(own, shared[:, None], 0.5)
    logs = np.add.outer(*[stats.norm.logpdf(shared) + np.log(0.05)] * 2)
    for x in seen:
        logs += np.log(given @ stats.norm.pdf(x, fitted, 0.02).prod(-1) @ given.T)
    known.assert_evidence(result, logsumexp(logs))


def test_predictions_files_arviz_and_the_report(fitted, tmp_path):
    model, result = fitted
    own = imis.predict(model, result, [2.0], experiment="<3>").states["x"][:, 0]
    np.testing.assert_allclose(own, 2 * result.effects["rate"][:, 3], 1e-6)
    new = imis.Experiment({"time": [1.0]}, covariates={"dose": 3.0})
    drawn = imis.predict(model, result, experiment=new).states["x"][:, 0]
    scores = (drawn - result.draws["mu"]) / (3 * result.draws["omega"])
    assert stats.kstest(scores, "norm").pvalue > 1e-3

    by_subject = result.to_arviz(model).log_likelihood["subject"].to_numpy()
    errors = (
        by_subject.swapaxes(0, 1).reshape(-1, 8)
        - exactly(result.draws["mu"], result.draws["omega"])[0]
    )
    assert errors.shape == (2000, 8) and np.median(abs(errors)) < 0.05
    result.save(tmp_path / "fit.nc")
    loaded = imis.load(tmp_path / "fit.nc")
    assert loaded.subjects().equals(result.subjects()) and str(loaded) == str(result)
    assert list(loaded.subjects()["dose"]) == list(DOSES) and 0 < loaded.shrinkage["rate"] < 0.5
    write_report(result, tmp_path / "fit.html", "lines", model)
    page = (tmp_path / "fit.html").read_text()
    assert "Visual predictive check" in page and "&lt;3&gt;" in page and "<3>" not in page


def test_a_small_studys_predictive_check_has_bands_and_a_whole_legend(fitted):
    figure = imis.plot.vpc(*fitted)
    figure.draw_without_rendering()
    assert np.ptp(figure.axes[0].collections[0].get_paths()[0].vertices[:, 0]) == np.ptp(TIMES)
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


def test_a_populations_best_fit_has_its_errors_and_its_report(tmp_path):
    def height(point):
        return exactly(*map(np.array, point))[0].sum()

    fit = imis.optimize(model := lines(), start={"mu": 1.0})
    point = np.array(list(fit.point.values()))
    assert height(point) > exactly(MU, OMEGA)[0].sum(1).max() - 0.05
    assert abs(fit.log_likelihood - height(point)) < 4 * fit.log_likelihood_se < 0.1
    hessian = approx_fprime(point, lambda x: approx_fprime(x, height, 1e-4), 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(fit.summary()["standard error"], errors, 0.05)
    assert "start" in set(fit.starts["strategy"])
    write_report(fit, tmp_path / "fit.html", "lines", model)
    assert "Goodness of fit" in (tmp_path / "fit.html").read_text()


def test_phenobarbital(shared):
    reference = json.loads((shared / "reference.json").read_text())["phenobarbital"]
    assert not problems.faults(imis.sample(problems.phenobarbital(), n_draws=2000), reference)
