"""A model whose log likelihood is plain Python."""

from collections.abc import Callable, Mapping
from typing import Any

import numpyro.distributions as dist

from imisjax.models.base import UNTRACED_COST, AbstractModel, PythonLikelihood, require_callable
from imisjax.models.prior import Point, Prior


class BlackBoxModel(AbstractModel):
    """A prior and any Python function: SciPy, a compiled simulator, a subprocess.

    An exception or NaN at a point gives that point zero weight. The result counts such points
    and keeps the first traceback.

    Args:
        prior: Maps names to NumPyro distributions.
        log_likelihood: From one point (a dict of floats, ints and NumPy arrays) to a number.
        vectorized: The function takes many points at once, along a leading axis of each
            parameter, and returns a number for each.
    """

    def __init__(
        self,
        prior: Mapping[str, dist.Distribution],
        log_likelihood: Callable[[Point], Any],
        *,
        vectorized: bool = False,
    ) -> None:
        require_callable(log_likelihood=log_likelihood)
        self.prior = Prior.independent(prior)
        self.log_likelihood = log_likelihood
        self.vectorized = vectorized
        self.python_likelihood = PythonLikelihood(log_likelihood, vectorized)
        self.cost = UNTRACED_COST
