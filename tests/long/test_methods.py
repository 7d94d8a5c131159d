import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from benchmarks import limits, problems
from benchmarks.invented import INVENTED
from imisjax.solving.native import machine_code
from imisjax.strategies import (
    Estimator,
    Gradient,
)
from tests import known
from tests.methods.test_methods import banana

METHODS = [imis.Auto(), imis.Resampling(40_000), imis.IMIS(), imis.Opt(), imis.ShOpt()]


each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


@each_method
def test_a_conjugate_model(method):
    result = imis.sample(known.conjugate(), method)
    known.assert_conjugate(result)
    (mode,) = result.modes
    assert mode.mass == pytest.approx(1)
    assert mode.location["mu"] == pytest.approx(known.MEAN, abs=0.01)
    assert mode.log_posterior == pytest.approx(
        known.LOG_EVIDENCE + stats.norm.logpdf(0, 0, known.VARIANCE**0.5), abs=1e-3
    )
    assert special.logsumexp(result.log_weights) == pytest.approx(0, abs=1e-9)
    assert not result.warnings


@each_method
def test_the_seed_decides_the_draws(method):
    one, same, other = (imis.sample(known.conjugate(), method, seed=s) for s in (1, 1, 2))
    known.assert_same(one, same)
    assert not np.array_equal(one.draws["mu"], other.draws["mu"])


@each_method
def test_every_method_weighs_two_modes(method):
    def log_likelihood(p):
        return jnp.logaddexp.reduce(
            dist.Normal(jnp.array([-2.0, 2]), 0.2).log_prob(p["x"]) + np.log([0.3, 0.7])
        )

    result = imis.sample(imis.Model({"x": dist.Normal(0, 3)}, log_likelihood), method)
    np.testing.assert_allclose(
        [m.mass for m in result.modes], [0.7, 0.3], atol=4 * 0.46 / result.ess**0.5
    )
    assert ((result.draws["x"] < 0) == result.draw_modes).all()


@pytest.mark.parametrize("method", [imis.Auto(), imis.ShOpt()], ids=["Auto", "ShOpt"])
@pytest.mark.parametrize("limit", [1, 40, 900, 6000])
def test_max_evaluations_ends_with_the_result_so_far(method, limit):
    result = imis.sample(known.two_peaks(), method, max_evaluations=limit)
    assert result.n_evaluations <= limit and not result.converged
    assert f"max_evaluations={limit}" in result.warnings[0]
    assert len(result.draws["$x_"]) == 4000 and "NOT converged" in str(result)


@pytest.mark.parametrize("name", INVENTED)
def test_auto_is_right_on_our_own_problems(name):
    result = imis.sample(INVENTED[name].model(), n_draws=10_000)
    assert problems.faults(result, INVENTED[name].reference()) == []


def test_a_black_boxs_curved_ridge_is_followed_and_is_one_mode():
    """A mixture alone makes this ridge a tenth too short."""
    prior = {"a": dist.Normal(0, 30), "b": dist.Normal(0, 30)}
    result = imis.sample(imis.BlackBoxModel(prior, banana, vectorized=True))
    known.assert_evidence(result, 0.0)
    assert result.draws["a"].std() == pytest.approx(10, rel=0.05)
    assert result.modes[0].mass > 0.99


def test_a_curved_ridge_beside_an_integer():
    prior = {"a": dist.Normal(0, 30), "b": dist.Normal(0, 30), "n": dist.Bernoulli(0.5)}
    result = imis.sample(imis.Model(prior, banana))
    known.assert_evidence(result, 0.0)
    assert result.converged


@pytest.mark.parametrize(
    "study, d", [(limits.scattered_unseen, 8), (limits.scattered_black_box, 3)]
)
def test_scattered_modes_of_unequal_width_are_found(study, d):
    """In eight dimensions about one run in thirty misses one, and each run says that it may."""
    n_whole = 0
    for seed in range(4):
        model, truth = study(d, seed)
        result = imis.sample(model, seed=seed)
        masses = [mode.mass for mode in result.modes]
        known.assert_evidence(result, truth + np.log(len(masses) / 4))
        n_whole += masses == pytest.approx([0.25] * 4, abs=0.03)
        assert len(masses) == 4 or "differ greatly in width" in " ".join(result.warnings)
    assert n_whole >= 3


def test_a_guess_brings_in_a_mode_that_no_search_would_find():
    model, truth = limits.needle_unseen(6)
    guess = Estimator(lambda start: {"x": np.full(6, 2.3)})
    result = imis.sample(model, imis.Auto([Gradient(), guess]))
    known.assert_evidence(result, truth)
    assert sum(mode.mass > 0.01 for mode in result.modes) == 2


def test_more_modes_than_the_search_can_count_is_not_convergence():
    model = imis.Model(
        {"x": dist.Uniform(np.zeros(4), 12)}, lambda p: 30 * jnp.cos(2 * np.pi * p["x"]).sum()
    )
    result = imis.sample(model, max_evaluations=60_000)
    assert not result.converged and "still finding modes" in " ".join(result.warnings)


def test_error_bars_cover_the_truth_and_are_not_inflated():
    runs = [imis.sample(known.conjugate(), n_draws=2000, seed=seed) for seed in range(40)]
    z = [(run.log_evidence - known.LOG_EVIDENCE) / run.log_evidence_se for run in runs]
    assert stats.kstest(z, "norm").pvalue > 1e-3


def test_compare_gives_the_bayes_factor():
    results = {sd: imis.sample(known.conjugate(prior_sd=sd)) for sd in (20.0, 2.0)}
    table = imis.compare({"vague": results[20.0], "snug": results[2.0]})
    truth = stats.multivariate_normal.logpdf(known.Y, cov=np.eye(5) + 400) - known.LOG_EVIDENCE
    assert list(table.index) == ["snug", "vague"]
    vague = table.loc["vague"]
    assert abs(vague["log_bayes_factor"] - truth) < 4 * vague["log_bayes_factor_se"]
    assert vague["probability"] == pytest.approx(special.expit(vague["log_bayes_factor"]))


def test_refitting_to_new_data_traces_and_compiles_nothing():
    imis.sample(known.decay(), n_draws=100)
    routines = machine_code._load.cache_info().misses
    model, events = known.decay(known.DECAY | {"x": known.DECAY["x"] ** 2 / 2}), []

    def listen(event, seconds, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = imis.sample(model, n_draws=300, seed=5)
        costly = [event for event in events if "compile_duration" in event or "mlir" in event]
        jax.jit(lambda x: x * 7)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not costly and any("compile_duration" in event for event in events)
    assert machine_code._load.cache_info().misses == routines > 0
    assert result.draws["rate"].mean() == pytest.approx(1.0, abs=0.15)  # Squaring doubles 0.5.
