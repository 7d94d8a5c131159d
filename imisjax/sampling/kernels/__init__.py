"""Moves that each leave q^(1 - beta) p^beta unchanged, for a reference q and a posterior p."""

from imisjax.evaluation.target import Target
from imisjax.sampling.kernels.base import Chains, Kernel, Scene
from imisjax.sampling.kernels.differences import Differences, IntegerSteps
from imisjax.sampling.kernels.manifold import Manifold
from imisjax.sampling.kernels.quantiles import Quantiles
from imisjax.sampling.kernels.rotations import CrankNicolson, Hamiltonian
from imisjax.sampling.kernels.trajectories import Trajectories

__all__ = ["Chains", "Kernel", "Scene", "kernels_for"]


def kernels_for(target: Target, has_flow: bool = False) -> dict[str, Kernel]:
    """All that the model allows. Checkpoints know them by these names."""
    has_reals = target.dimension > target.n_integers
    has_gradient = has_reals and target.has_cheap_gradient
    offered = {
        "differences": (Differences(), True),
        "integer steps": (IntegerSteps(), target.n_integers > 0),
        "quantiles": (Quantiles(), has_flow),
        "crank-nicolson": (CrankNicolson(), has_reals and not has_flow),
        "hamiltonian": (Hamiltonian(), has_gradient and not has_flow),
        "trajectories": (Trajectories(), has_gradient),
        "manifold": (Manifold(), has_reals and target.least_squares is not None),
    }
    return {
        name: kernel
        for name, (kernel, fits) in offered.items()
        if fits and name not in target.tuning.idle_kernels
    }
