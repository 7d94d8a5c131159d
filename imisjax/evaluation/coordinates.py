"""The coordinates in which a posterior is searched and sampled, and the prior as seen in them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from imisjax.evaluation.blocks import Runner
from imisjax.models.base import block_for
from imisjax.models.capabilities import Program, Quadratic
from imisjax.models.priors.prior import Prior
from imisjax.numerics.keys import new_seeds
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape

Points = Float[np.ndarray, "n dimension"]
Vector = Float[np.ndarray, " n"]


class Placement(NamedTuple):
    values: Float[np.ndarray, "n values"]
    """On the user's scale."""
    log_prior: Vector
    """Of the coordinates."""
    log_jacobian: Vector


class Coordinates:
    """The prior's own: unconstrained, with the integers first. Nothing in it ever changes."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.layout = prior.layout
        x = array_shape(prior.layout.dimension)
        self._draw = None
        if not self.layout.marked("flat").all():  # Else the coordinates are standard normals.
            self._draw = Runner(Program(_apply, (prior.draw,), (KEY_DATA,), 2048, "light"))
        self._constrain = prior.native or Runner(
            Program(_apply, (prior.constrain,), (x,), 1024, "small")
        )

    def constrain(self, x: Points) -> Placement:
        values, log_prior, log_jacobian = self._constrain(x)[0]
        possible = np.isfinite(log_prior) & np.isfinite(values).all(1)
        return Placement(values, np.where(possible, log_prior, -np.inf), log_jacobian)

    def curvature(self, x: Points) -> Quadratic:
        """Of the log prior."""
        return self._curvature(x)[0]

    @cached_property
    def _curvature(self) -> Runner[Quadratic]:
        x = array_shape(self.layout.dimension)
        return Runner(
            Program(_expanded, (self.prior.constrain,), (x,), block_for(16, x.size**2), "small")
        )

    def locate(self, points: Mapping[str, Any]) -> Points:
        values = array_shape(self.layout.n_values)
        program = Program(_apply, (self.prior.unconstrain,), (values,), 256)
        return Runner(program)(self.layout.pack(points))[0]

    def draw(self, rng: np.random.Generator, n: int) -> Points:
        """From the prior; or for an optimiser that has one, from the prior of its starts."""
        if (starts := self.prior.starts) is None or not n:
            return _mended(self.draw_unmended(rng, n))
        drawn = self._of_starts.constrain(self._of_starts.draw(rng, n)).values
        return _mended(self.locate(starts.layout.unpack(drawn)))

    @cached_property
    def _of_starts(self) -> "Coordinates":
        assert self.prior.starts is not None
        return Coordinates(self.prior.starts)

    def draw_unmended(self, rng: np.random.Generator, n: int) -> Points:
        if self._draw is None:
            return rng.standard_normal((n, self.layout.dimension))
        return self._draw(new_seeds(rng, n))[0]

    @cached_property
    def sample(self) -> Points:
        """A fixed sample that describes the prior. The likelihood never sees it."""
        return _mended(self.draw_unmended(np.random.default_rng(0), 8192))

    @cached_property
    def centre(self) -> Float[np.ndarray, " dimension"]:
        return np.quantile(self.sample, 0.5, axis=0, method="nearest")

    @cached_property
    def scale(self) -> Float[np.ndarray, " dimension"]:
        """The prior's spread in each coordinate: the unit in which every search works."""
        low, high = np.quantile(self.sample, [0.16, 0.84], axis=0)
        scale = np.where(high > low, (high - low) / 2, 1.0)
        m = self.layout.n_integers
        scale[:m] = np.maximum(scale[:m], 0.5)
        return scale

    @cached_property
    def logarithmic(self) -> np.ndarray:
        """Which coordinates are logs or logits of their parameter, and not the parameter itself."""
        steps = self.scale * (np.arange(len(self.scale)) >= self.layout.n_integers)
        log_jacobian = self.constrain(self.centre + np.diag(steps)).log_jacobian
        return abs(log_jacobian - self.constrain(self.centre[None]).log_jacobian) > 1e-6


def _mended(x: Points) -> Points:
    """A draw can round onto the edge of its support, which is infinitely far away here."""
    return np.nan_to_num(x, nan=0.0, posinf=700, neginf=-700)


def _expanded(constrain: Traced, x: Any) -> tuple[Quadratic, bool]:
    def slope(x: Any) -> Any:
        value, gradient = jax.value_and_grad(lambda x: constrain(x)[1])(x)
        return -gradient, (value, gradient)

    precision, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Quadratic(value, gradient, precision), False


def _apply(function: Traced, argument: Any) -> tuple[Any, bool]:
    return function(argument), False
