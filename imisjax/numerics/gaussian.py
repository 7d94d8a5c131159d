"""Small dense Gaussian algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float


def normal_log_density(
    residual: Float[Array, " k"], covariance: Float[Array, "k k"]
) -> Float[Array, ""]:
    """log N(residual; 0, covariance), by conditioning on one coordinate at a time.

    This is a Cholesky factorisation in plain array operations, which `vmap` turns into
    vector code where LAPACK would be called once for each small matrix.
    """

    def condition(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, residual, covariance = carry
        row = covariance[i]
        miss = residual[i]
        total -= 0.5 * (miss**2 / row[i] + jnp.log(2 * np.pi * row[i]))
        gain = row / row[i]
        return total, residual - miss * gain, covariance - jnp.outer(gain, row)

    start = (jnp.zeros((), residual.dtype), residual, covariance)
    return jax.lax.fori_loop(0, len(residual), condition, start)[0]


def invert_precision(
    precision: Float[np.ndarray, "d d"], scale: Float[np.ndarray, " d"]
) -> tuple[Float[np.ndarray, "d d"], bool]:
    """A covariance from a negative Hessian, and whether its spectrum needed repair.

    A direction that curves the wrong way keeps the size of its curvature. One that hardly
    curves is given a width of three times `scale`, the prior's.
    """
    outer = np.outer(scale, scale)
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = 0.5 * (precision + precision.T) * outer
    if not np.isfinite(scaled).all():
        return np.diag((0.1 * scale) ** 2), True
    curvatures, axes = eigh(scaled)
    floor = max(1 / 9, 1e-14 * np.abs(curvatures).max(initial=0))
    repaired = np.maximum(np.abs(curvatures), floor)
    return (axes / repaired) @ axes.T * outer, bool((curvatures <= 0).any())


def eigh(matrices: Float[np.ndarray, "*n d d"]) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's divides and conquers, which can fail on a finite matrix. Plain QR is then used."""
    try:
        return np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        by_qr = partial(scipy.linalg.eigh, driver="ev")
        return np.vectorize(by_qr, signature="(d,d)->(d),(d,d)")(matrices)


def cholesky(covariance: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
    """A Cholesky factor, with as little relative jitter as it takes to get one."""
    diagonal = np.diag(np.maximum(np.diag(covariance), 1e-200))
    for jitter in (0, 1e-14, 1e-10, 1e-6, 1e-2):
        try:
            return np.linalg.cholesky(covariance + jitter * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.sqrt(diagonal)


def squared_distances(
    x: Float[np.ndarray, "n d"], centre: Float[np.ndarray, " d"], factor: Float[np.ndarray, "d d"]
) -> Float[np.ndarray, " n"]:
    """Squared Mahalanobis distances, for the covariance with Cholesky factor `factor`."""
    z = (x - centre) @ np.linalg.inv(factor).T
    return np.einsum("ij,ij->i", z, z)
