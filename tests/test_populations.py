"""Effects that are integrated out, against closed forms and quadrature."""

import json
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import imisjax as imis
from benchmarks import problems
from benchmarks.populations import simulated
from imisjax.evaluation.target import Target
from imisjax.report import write_report
from tests import known

TIMES, NOISE = np.array([1.0, 2, 3]), 0.3
RNG = np.random.default_rng(1)
DOSES = np.linspace(0.5, 2, 8)
LINES = (1 + 0.6 * RNG.normal(size=8) * DOSES)[:, None] * TIMES + NOISE * RNG.normal(size=(8, 3))
LINES[0, 1:] = LINES[1] = np.nan  # One subject is sparse, and one has no data at all.


def lines(centred=True, **options):
    """Each subject rises at a normal rate, whose spread is `omega` times its covariate."""
    subjects = [
        imis.Experiment({"time": TIMES, "x": x}, covariates={"dose": dose}, name=f"<{i}>")
        for i, (x, dose) in enumerate(zip(LINES, DOSES, strict=True))
    ]
    return imis.ODEModel(
        {"mu": dist.Normal(0, 2), "omega": dist.HalfNormal(1)},
        lambda t, y, p: {"x": p["rate"] + (0 if centred else p["mu"])},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], NOISE)},
        subjects,
        t0=0,
        effects=lambda p: {"rate": dist.Normal(p["mu"] * centred, p["omega"] * p["dose"])},
        **options,
    )


def exactly(mu, omega):
    """Each subject's log likelihood, and its rate's posterior mean and variance, last axis."""
    prior, seen = (omega[..., None] * DOSES) ** 2, ~np.isnan(LINES)
    misses = np.nan_to_num(LINES - mu[..., None, None] * TIMES)
    pull, variance = misses @ TIMES / NOISE**2, 1 / (1 / prior + seen @ TIMES**2 / NOISE**2)
    plain = (seen * stats.norm.logpdf(misses, 0, NOISE)).sum(-1)
    return (
        plain + (np.log(variance / prior) + pull**2 * variance) / 2,
        mu[..., None] + pull * variance,
        variance,
    )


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
    assert result.converged and result.settings["bank"] == centred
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


@pytest.mark.parametrize("engine", ["native", "jax"])
def test_an_estimate_is_unbiased_on_either_engine(engine):
    points = {"mu": np.full(40, 0.5), "omega": np.full(40, 0.3)}
    ratios = np.exp(
        imis.evaluate(lines(engine=engine), points) - exactly(*points.values())[0].sum(1)
    )
    assert 0 < ratios.std() < 0.2 and abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(40)


def test_both_of_a_subjects_modes_count():
    """The data fix only the square of a rate, and the population favours one sign."""
    model = imis.ODEModel(
        {"mu": dist.Normal(0, 1)},
        lambda t, y, p: {"x": p["root"] ** 2},
        lambda p: {"x": 0.0},
        lambda t, y, p: {"x": dist.Normal(y["x"], 0.05)},
        [{"time": [1.0], "x": [x]} for x in (1.0, 2.0, 0.5)],
        t0=0,
        effects=lambda p: {"root": dist.Normal(p["mu"], 1)},
    )
    roots = np.arange(-4, 4, 1e-3)
    logs = stats.norm.logpdf([[1.0], [2.0], [0.5]], roots**2, 0.05) + stats.norm.logpdf(roots, 0.3)
    found = imis.evaluate(model, {"mu": np.full(8, 0.3)})
    np.testing.assert_allclose(found, (logsumexp(logs, 1) + np.log(1e-3)).sum(), atol=0.15)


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


def test_a_model_from_sbml_takes_effects():
    path, data = (
        files("imisjax.examples") / "data/enzyme/model.xml",
        {"time": [1, 2], "P": [0.24, 0.45]},
    )

    def build(prior, **options):
        return imis.from_sbml(
            path, prior, lambda t, y, p: {"P": dist.Normal(y["P"], 0.05)}, data, **options
        )

    rates = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.7, scale=1.5)
    exact = logsumexp(
        imis.evaluate(build({"k_cat": dist.LogNormal(0, 1)}), {"k_cat": rates}), b=1 / 2000
    )
    model = build(
        {"k": dist.LogNormal(0, 1)},
        effects=lambda p: {"k_cat": dist.LogNormal(jnp.log(p["k"]), 0.7)},
    )
    assert imis.evaluate(model, {"k": [1.5]})[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.once
def test_a_subject_whose_weights_are_poor_is_named(monkeypatch):
    """Its data confine two effects to a thin ring, which no few draws can follow."""
    monkeypatch.setattr("imisjax.evaluation.subjects.integral._MOST_DRAWS", 32)  # To be quick.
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
    result = imis.sample(model, max_evaluations=6000)
    assert not result.converged and 'subject "ring" could not' in result.warnings[0]


@pytest.mark.once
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

    by_subject = result.to_arviz(model).log_likelihood["subject"][0]
    errors = by_subject.to_numpy() - exactly(result.draws["mu"], result.draws["omega"])[0]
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


def test_a_spread_near_zero_is_integrated_as_well_as_any():
    points = {"mu": np.full(8, 1.0), "omega": np.geomspace(1e-4, 2, 8)}
    target = Target(lines())
    focused = target.focused(
        target.from_points({"mu": np.linspace(0.5, 1.5, 32), "omega": np.full(32, 0.6)})
    )
    found = focused.likelihood.integral.estimates(
        target.layout.pack(points), np.arange(16).reshape(8, 2)
    )
    np.testing.assert_allclose(found.log_likelihood, exactly(*points.values())[0], atol=0.5)


def test_a_plausible_spread_near_zero_is_never_skipped():
    """Skipping keeps the estimate unbiased, but gave such points' weights a heavy tail."""
    truth = {"k": 0.1, "V": 12.0, "omega_k": 0.2, "omega_V": 0.2, "sd": 0.3}
    rng = np.random.default_rng(0)
    target = Target(simulated(truth, 12, rng)[0])
    typical = {k: v * rng.lognormal(0, 0.8 if "omega" in k else 0.1, 32) for k, v in truth.items()}
    integral = target.focused(target.from_points(typical)).likelihood.integral
    points = {k: np.full(16, v) for k, v in (truth | {"omega_V": 1e-3}).items()}
    estimates = integral(target.layout.pack(points), np.arange(32).reshape(16, 2))[0]
    assert integral.focus.bank is not None and np.ptp(estimates) < np.log(8)


def test_a_limit_that_is_met_in_the_search_still_gives_a_result():
    result = imis.sample(lines(), max_evaluations=40)
    assert not result.converged and result.effects["rate"].shape == (4000, 8)


def test_a_populations_best_fit():
    fit, heights = imis.optimize(lines()), exactly(MU, OMEGA)[0].sum(1)
    at_the_fit = exactly(*map(np.array, fit.point.values()))[0].sum()
    assert at_the_fit > heights.max() - 0.05 and fit.log_likelihood == pytest.approx(
        at_the_fit, abs=0.15
    )


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (lambda p: {"rate": dist.Normal(p["rate"], 1)}, "Rename one"),
        (lambda p: {"n": dist.Poisson(p["rate"])}, "continuous"),
        (lambda p: dist.Normal(0, 1), "must return a dict"),
        (lambda p: {"own": dist.Normal(p["weight"], 1)}, "asks for 'weight'"),
    ],
)
def test_bad_effects_name_the_cause(effects, message):
    with pytest.raises((TypeError, ValueError), match=message):
        known.decay(effects=effects)


@pytest.mark.once
def test_phenobarbital(shared):
    reference = json.loads((shared / "reference.json").read_text())["phenobarbital"]
    assert not problems.faults(imis.sample(problems.phenobarbital()), reference)
