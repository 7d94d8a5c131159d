"""Pictures, in matplotlib. Each takes the figure or axes to draw on, and returns it."""

from imisjax.plot.checks import goodness_of_fit, vpc
from imisjax.plot.fits import fit, residuals
from imisjax.plot.futures import scenarios
from imisjax.plot.optima import ends, profiles, waterfall
from imisjax.plot.populations import effects, individuals
from imisjax.plot.posterior import marginals, modes, pairs
from imisjax.plot.run import convergence, shotgun
from imisjax.plot.slices import profile

__all__ = [
    "convergence", "effects", "ends", "fit", "goodness_of_fit", "individuals", "marginals", "modes",
    "pairs", "profile", "profiles", "residuals", "scenarios", "shotgun", "vpc", "waterfall",
]  # fmt: skip
