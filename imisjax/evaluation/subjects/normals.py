"""A site with the effects' own distribution: a normal for one subject's effects, at one point.

These run for each subject, as `models.population.subjects` describes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

TAILS = 0.4
"""A standard draw is sinh(this times a normal) over this: Johnson's SU."""


class Site(NamedTuple):
    """A subject's log likelihood, as a sum over groups of cells.

    Each gives a quadratic form in (1, the change in x, the change in u), which the group's noise
    divides. The first group holds whatever no noise scales.
    """

    u: Float[Any, "*n effects"]
    forms: Float[Any, "*n groups size size"]
    slopes: Float[Any, "*n groups reaching"]
    """Of the log of the group's noise."""
    floor: Float[Any, "*n effects"]
    """For the precision's pivots, since the effects' distribution need not be log-concave."""
    shift: Float[Any, "*n effects"]
    stretch: Float[Any, "*n effects effects"]
    """These two correct the normal, in its own frame. The last is lower triangular."""


class _Normal(NamedTuple):
    log_mass: Array
    gain: Array
    score: Array
    """Its mean, in its own frame."""
    root: Array
    """Its precision's Cholesky factor."""


def mass(place: Callable[..., Any], change: Array, _: Array, site: Site) -> tuple[Array, ...]:
    """The log of the normal's mass; the part of that which it expects from moving the site's point
    to its mean; and that mean."""
    normal = _normal(place, change, site)
    return normal.log_mass, normal.gain, site.u + _backward(normal.root, normal.score)


def frame(place: Callable[..., Any], change: Array, given: Array, site: Site) -> tuple[Array, ...]:
    """The log mass. With `given` as effects, their log density and their standard form. And with
    `given` as a standard form, the effects."""
    log_mass, _, score, root = _normal(place, change, site)
    stretch = jnp.tril(site.stretch)
    standard = _forward(stretch, (given - site.u) @ root - score - site.shift)
    hyperbolic = jnp.sqrt(1 + (TAILS * standard) ** 2)
    normal = jnp.log(abs(TAILS * standard) + hyperbolic) / TAILS
    volume = (jnp.diag(stretch) * hyperbolic / jnp.diag(root)).prod()
    log_density = -(normal @ normal + len(given) * np.log(2 * np.pi)) / 2 - jnp.log(volume)
    effects = site.u + _backward(root, score + site.shift + stretch @ given)
    return log_mass, log_density, standard, effects


def newton_step(place: Callable[..., Any], _: Array, u: Array, __: Any) -> tuple[Array]:
    """Toward the mode of the effects' own distribution. It stays put where that is not concave."""
    slope = jax.grad(lambda u: place(u)[1])
    root = _cholesky(-jax.jacfwd(slope)(u), jnp.full(len(u), 1e-30))
    moved = u + _backward(root, _forward(root, slope(u)))
    return (jnp.where(place(moved)[1] > place(u)[1], moved, u),)


def _normal(place: Callable[..., Any], change: Array, site: Site) -> _Normal:
    def slope(u: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(lambda u: place(u)[1])(u)
        return -gradient, (value, gradient)

    firmness, (log_prior, gradient) = jax.jacfwd(slope, has_aux=True)(site.u)
    held = jnp.append(1.0, change)
    k = len(held)
    weights = jnp.append(1.0, jnp.exp(jnp.clip(-2 * site.slopes[1:] @ change, -30, 30)))
    form = jnp.tensordot(weights, site.forms, 1)
    form = jnp.tril(form) + jnp.tril(form, -1).T
    pull = form[:, :k] @ held
    root = _cholesky(form[k:, k:] + firmness, site.floor)
    score = _forward(root, gradient - pull[k:])
    # The prior is evaluated at the mean, since its expansion can be far too high there.
    step = _backward(root, score)
    gain = place(site.u + step)[1] - log_prior - step @ (pull[k:] + form[k:, k:] @ step / 2)
    height = log_prior - pull[:k] @ held / 2 + gain
    log_volume = len(score) / 2 * np.log(2 * np.pi) - jnp.log(jnp.diag(root).prod())
    return _Normal(height + log_volume, gain, score, root)


def _cholesky(matrix: Array, floor: Array) -> Array:
    """Where a pivot is below its `floor`, that stands in for it, and is coupled to nothing."""
    index = np.arange(len(matrix))
    columns = []
    for j in index:
        is_firm = matrix[j, j] > floor[j]
        pivot = jnp.sqrt(jnp.where(is_firm, matrix[j, j], floor[j]))
        below = jnp.where(index > j, matrix[:, j] * jnp.where(is_firm, 1 / pivot, 0), 0)
        columns.append(jnp.where(index == j, pivot, below))
        matrix -= jnp.outer(below, below)
    return jnp.stack(columns, 1)


def _forward(lower: Array, right: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, right, lower=True)


def _backward(lower: Array, right: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, right, trans=1, lower=True)
