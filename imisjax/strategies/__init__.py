"""The shotgun: ways to turn starting points into candidate optima."""

from imisjax.strategies.base import Candidates, Strategy
from imisjax.strategies.branches import Branches
from imisjax.strategies.by_optax import Optax
from imisjax.strategies.conditional import Conditional
from imisjax.strategies.estimator import Estimator
from imisjax.strategies.evolution import Evolution
from imisjax.strategies.gradient import Gradient, Newton
from imisjax.strategies.least_squares import NLS, GrowingHorizon
from imisjax.strategies.profiling import Profiling
from imisjax.strategies.summary_subsets import SummarySubsets
from imisjax.strategies.two_stage import TwoStage

__all__ = [
    "NLS", "Branches", "Candidates", "Conditional", "Estimator", "Evolution", "Gradient",
    "GrowingHorizon", "Newton", "Optax", "Profiling", "Strategy", "SummarySubsets", "TwoStage",
]  # fmt: skip
