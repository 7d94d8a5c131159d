import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from imisjax.numerics import weights
from imisjax.numerics.mixture import Mixture

log_weights = st.lists(st.floats(-30, 30), min_size=2, max_size=40).map(np.array)


FACTOR = np.array([[[1.4, 0, 0], [0.7, 0.5, 0], [-0.2, 0.3, 0.8]]])


@given(log_weights, st.floats(-5000, 5000))
def test_weights_survive_a_shift_of_thousands_of_nats(values, shift):
    raw = np.exp(values)
    assert weights.effective_sample_size(values + shift) == pytest.approx(
        raw.sum() ** 2 / (raw**2).sum()
    )
    assert weights.log_evidence(values + shift)[0] == pytest.approx(
        np.log(raw.sum()) + shift, abs=1e-9
    )


@given(log_weights, st.integers(1, 500))
def test_resampling_gives_each_particle_its_share_to_within_one(values, n):
    counts = np.bincount(
        weights.resample(values, n, np.random.default_rng(0)), minlength=len(values)
    )
    assert abs(counts - n * np.exp(values) / np.exp(values).sum()).max() < 1 + 1e-6


def test_expected_unique_matches_simulation():
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.ones(30))
    counts = [len(set(rng.choice(30, 40, p=p))) for _ in range(2000)]
    assert abs(weights.expected_unique(np.log(p), 40) - np.mean(counts)) < 4 * stats.sem(counts)


@pytest.mark.parametrize("k", [-0.3, 0.3, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    sample = stats.genpareto.rvs(k, size=100_000, random_state=0)
    assert abs(weights.pareto_k(np.log(sample)) - k) < 4 * (1 + k) / np.sqrt(3 * 100_000**0.5)


def test_the_papers_component_is_a_normal_that_holds_its_integer():
    factor = np.array([[[1, 0, 0], [0, 0.5, 0], [0, 0.3, 0.8]]])
    mixture = Mixture(np.ones(1), np.array([[4.0, 1, 2]]), factor, n_integers=1, tail=0.0)
    x = mixture.sample(np.random.default_rng(0), [5])
    expected = stats.multivariate_normal.logpdf(x[:, 1:], [1, 2], mixture.covariances[0, 1:, 1:])
    np.testing.assert_allclose(mixture.log_density(x), expected)
    assert (mixture.log_density(x + [1, 0, 0]) == -np.inf).all()


@pytest.mark.parametrize("n_integers", [0, 1, 2, 3])
def test_a_mixture_draws_from_the_density_that_it_reports(n_integers):
    """Importance sampling of a known density gives one only if it does."""
    mixture = Mixture(np.ones(1), np.array([[2.3, 1.5, 1]]), FACTOR, n_integers, tail=0.15)
    x = mixture.sample(np.random.default_rng(0), [200_000])
    known = stats.binom.logpmf(x[:, :n_integers], 3, 0.5).sum(1)
    known += stats.norm.logpdf(x[:, n_integers:], 1.3, 0.5).sum(1)
    ratio = np.exp(known - mixture.log_density(x))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.05
