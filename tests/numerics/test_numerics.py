import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize, stats

import imisjax as imis
from imisjax.numerics import splines
from imisjax.numerics.cma import cma
from imisjax.numerics.gaussian import invert_precision, normal_log_density
from imisjax.numerics.lbfgs import lbfgs
from imisjax.numerics.newton import newton
from imisjax.numerics.smoothing import local_polynomial

seeds = st.integers(0, 2**32 - 1)


STARTS = np.array([[-1.2, 1.0], [2.0, -1.0], [np.nan, 0.0]])


def rosenbrock(x, _=None):
    parts = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    value, gradient, hessian = (np.array([part(row) for row in x]) for part in parts)
    return np.nan_to_num(-value, nan=-np.inf), -gradient, hessian


@pytest.mark.parametrize(
    "climb",
    [
        lambda: newton(rosenbrock, STARTS, np.ones(2), max_iterations=200, tolerance=1e-9),
        lambda: lbfgs(
            lambda x, *_: rosenbrock(x)[:2], STARTS, np.ones(2), max_iterations=300, tolerance=1e-9
        ),
        lambda: cma(
            lambda x, _: rosenbrock(x)[0],
            STARTS,
            np.ones(2),
            np.zeros(2, bool),
            np.random.default_rng(0),
            population=20,
            max_generations=300,
            tolerance=1e-9,
        ),
    ],
    ids=["newton", "lbfgs", "cma"],
)
def test_optimisers_solve_rosenbrock_beside_a_failed_start(climb):
    found = climb()
    np.testing.assert_allclose(found.x[:2], 1, atol=1e-3)
    assert list(found.ended) == ["converged", "converged", "failed"]


@given(seeds)
def test_normal_log_density_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    root, residual = rng.normal(size=(4, 6)), rng.normal(size=4)
    expected = stats.multivariate_normal.logpdf(residual, cov=root @ root.T)
    assert jax.jit(normal_log_density)(residual, root @ root.T) == pytest.approx(expected)


def test_an_indefinite_hessian_is_repaired_and_reported():
    covariance, repaired = invert_precision(np.diag([4.0, -25.0]), np.ones(2))
    np.testing.assert_allclose(covariance, np.diag([1 / 4, 1 / 25]))
    assert repaired
    assert not invert_precision(np.eye(2), np.ones(2))[1]


@given(seeds, st.integers(1, 12))
def test_spline_basis_matches_scipy(seed, n):
    rng = np.random.default_rng(seed)
    coefficients, times = rng.normal(size=n + 3), rng.uniform(2, 7, 20)
    reference = interpolate.BSpline(2 + 5 / n * np.arange(-3, n + 4), coefficients, 3)
    first, value, slope = splines.basis(times, 2, 7, n)
    local = coefficients[first[:, None] + np.arange(4)]
    np.testing.assert_allclose((value * local).sum(1), reference(times), atol=1e-10)
    np.testing.assert_allclose((slope * local).sum(1), reference(times, 1), atol=1e-9)


def test_banded_least_squares_matches_dense():
    rng, offset = np.random.default_rng(0), np.repeat([0, 2, 4, 6], 3)
    jacobian, right = rng.normal(size=(1, 12, 2, 4)), rng.normal(size=(1, 12, 2, 1))
    dense = np.zeros((12, 2, 10))
    for i, start in enumerate(offset):
        dense[i, :, start : start + 4] = jacobian[0, i]
    expected = np.linalg.lstsq(dense.reshape(24, 10), right.reshape(24, 1))[0]
    np.testing.assert_allclose(
        splines.solve_normal_equations(jacobian, right, offset, np.zeros(1))[0], expected
    )


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_smoother_recovers_a_slope_in_any_unit_of_time(unit):
    t = np.linspace(0, 10, 400)
    noisy = np.sin(t) + np.random.default_rng(0).normal(0, 0.05, len(t))
    value, slope = local_polynomial(t * unit, noisy, t[40:-40] * unit)
    assert np.std(value - np.sin(t[40:-40])) < 0.025  # Half the noise.
    assert np.std(slope * unit - np.cos(t[40:-40])) < 0.1  # Differencing would give 2.8.


some_quantiles = jax.jit(lambda x: imis.random.quantiles(x, (0, 0.5, 0.75, 1)))


@given(st.lists(st.integers(0, 6), min_size=10, max_size=10))
def test_quantiles_match_numpy_despite_ties(values):
    np.testing.assert_allclose(
        some_quantiles(np.array(values)), np.quantile(values, (0, 0.5, 0.75, 1))
    )


def test_a_curvature_that_overflows_or_that_lapack_gives_up_on_does_not_end_a_run(monkeypatch):
    huge = np.full((3, 3), 1e308) * [1, -1, 1]
    covariance, repaired = invert_precision(huge, np.full(3, 2.0))
    assert repaired and np.isfinite(covariance).all()

    def gives_up(_):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    monkeypatch.setattr(np.linalg, "eigh", gives_up)
    precision = np.array([[4.0, 1.0], [1.0, 2.0]])
    covariance, repaired = invert_precision(precision, np.ones(2))
    np.testing.assert_allclose(covariance @ precision, np.eye(2), atol=1e-12)
    assert not repaired
