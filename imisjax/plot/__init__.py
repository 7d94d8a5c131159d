"""Pictures, in matplotlib. Each takes the figure or axes to draw on, and returns it."""

from imisjax.plot.model import fit, profile
from imisjax.plot.posterior import marginals, modes, pairs
from imisjax.plot.run import convergence, shotgun

__all__ = ["convergence", "fit", "marginals", "modes", "pairs", "profile", "shotgun"]
