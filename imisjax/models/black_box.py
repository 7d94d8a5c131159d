"""A model whose log likelihood is plain Python."""

from collections.abc import Callable, Mapping
from typing import Any

from imisjax.models.base import UNTRACED_COST, AbstractModel, require_callable
from imisjax.models.capabilities import PythonLikelihood
from imisjax.models.priors.prior import Point, Prior
from imisjax.tracing.closures import AsBuilt


class BlackBoxModel(AbstractModel):
    """A prior and any Python function: SciPy, a compiled simulator, a subprocess.

    It returns -inf or NaN at a point that is impossible. A point at which it raises gets no weight
    either, but a run has not converged if that could be part of the posterior.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's. A number fixes its parameter.
        log_likelihood: From one point (a dict of floats, ints and NumPy arrays) to a number.
        vectorized: The function takes many points at once, along a leading axis of each
            parameter, and returns a number for each.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
    """

    def __init__(
        self,
        prior: Mapping[str, Any],
        log_likelihood: Callable[[Point], Any],
        *,
        vectorized: bool = False,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(log_likelihood=log_likelihood)
        self._set_prior(Prior.of(prior), derived)
        self.log_likelihood = log_likelihood
        self.vectorized = vectorized
        self.python_likelihood = PythonLikelihood(AsBuilt(log_likelihood), vectorized)
        self.cost = UNTRACED_COST
