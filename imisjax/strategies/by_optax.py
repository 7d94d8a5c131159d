"""Any optax optimiser as a strategy."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.numerics.optimum import CONVERGED, UNFINISHED
from imisjax.strategies.base import Candidates, Strategy

_LEVEL = 1e-4
"""A start has converged once its value has ranged over less than this in a window of steps."""
_WINDOW = 20


@dataclass(frozen=True)
class Optax(Strategy):
    """Climb the posterior with an optax optimiser, and keep each start's best point.

    It sees minus the log posterior, over the unconstrained coordinates in units of the prior's
    spread. So a learning rate of 0.05 suits most models. An optimiser with a line search, such as
    `optax.lbfgs()`, calls the model through a callback.

    Attributes:
        optimizer: Such as `optax.adam(0.05)`.
        max_iterations: Steps from each start.
    """

    optimizer: Any
    max_iterations: int = 500
    climbs_the_posterior = True

    def __post_init__(self) -> None:
        require_count(max_iterations=self.max_iterations)
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                f"Optax takes an optimiser such as optax.adam(0.05), not {self.optimizer!r}."
            )

    def __repr__(self) -> str:
        return f"Optax(max_iterations={self.max_iterations})"

    def objection(self, model: AbstractModel) -> str | None:
        return "it has no gradient" if model.gradient() is None else None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        import optax

        scale = target.scale * target.continuous
        optimizer = optax.with_extra_args_support(self.optimizer)

        def loss_and_slope(start: Any, z: Any) -> tuple[np.ndarray, np.ndarray]:
            x = np.asarray(start + z * scale, float)
            value, gradient = target.gradient(x.reshape(-1, target.dimension))
            slope = np.where(abs(gradient) < 1e100, -gradient, 0) * scale
            return -value.reshape(x.shape[:-1]).astype(z.dtype), slope.reshape(x.shape).astype(
                z.dtype
            )

        @jax.jit
        @jax.vmap
        def step(start: Any, z: Any, state: Any, loss: Any, slope: Any) -> tuple[Any, Any]:
            value_fn = _called_back(lambda *at: loss_and_slope(*map(np.asarray, at)), start)
            return optimizer.update(slope, state, z, value=loss, grad=slope, value_fn=value_fn)

        z = np.zeros(starts.shape, jax.dtypes.canonicalize_dtype(float))
        state = jax.vmap(optimizer.init)(z)
        loss, slope = loss_and_slope(starts, z)
        best = z.copy()
        least = loss.copy()
        trail = [loss]
        calm = np.zeros(len(z), bool)
        for _ in range(self.max_iterations):
            if (calm | ~np.isfinite(least)).all() or not target.budget.allows_more():
                break
            move, state = step(starts, z, state, loss, slope)
            z = np.where(np.isfinite(loss)[:, None], z + np.asarray(move), (z + best) / 2)
            loss, slope = loss_and_slope(starts, z)
            best[loss < least] = z[loss < least]
            least = np.minimum(loss, least)
            trail = [*trail[-_WINDOW:], loss]
            with np.errstate(invalid="ignore"):
                calm = (np.ptp(trail, axis=0) < _LEVEL) & (len(trail) > _WINDOW)
        return Candidates(starts + best * scale, np.where(calm, CONVERGED, UNFINISHED))


def _called_back(loss_and_slope: Any, start: Any) -> Any:
    """The loss as a JAX function with a derivative, computed by the model's own programs."""

    def both(start: Any, z: Any) -> Any:
        shapes = jax.ShapeDtypeStruct((), z.dtype), jax.ShapeDtypeStruct(z.shape, z.dtype)
        return jax.pure_callback(loss_and_slope, shapes, start, z, vmap_method="broadcast_all")

    @jax.custom_jvp
    def loss(start: Any, z: Any) -> Any:
        return both(start, z)[0]

    @loss.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, slope = both(*primals)
        return value, slope @ tangents[1]

    return lambda z: loss(start, z)
