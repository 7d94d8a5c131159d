"""A model and a prior in; every mode, its mass and the log evidence out.

Names load on first use, so that `imisjax --help` and worker processes never wait for JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in sys.modules:  # It has read the environment already.
        sys.modules["jax"].config.update("jax_enable_x64", True)

if TYPE_CHECKING:
    from imisjax import examples, plot, random, strategies
    from imisjax.diagnostics.warnings import NotConvergedWarning
    from imisjax.evaluation.goodness import goodness_of_fit
    from imisjax.evaluation.points import evaluate
    from imisjax.evaluation.prediction import Prediction, predict
    from imisjax.evaluation.scenarios import Scenarios, scenarios
    from imisjax.evaluation.trials import trial
    from imisjax.formats.petab.model import from_petab
    from imisjax.formats.sbml.model import from_sbml
    from imisjax.methods.auto import Auto
    from imisjax.methods.paper import IMIS, Opt, Resampling, ShOpt
    from imisjax.models.black_box import BlackBoxModel
    from imisjax.models.conditions import Dose
    from imisjax.models.explicit import Model
    from imisjax.models.ode.experiments import Event, Experiment
    from imisjax.models.ode.model import ODEModel
    from imisjax.models.priors.families import Ordered
    from imisjax.models.probabilistic import from_numpyro
    from imisjax.models.simulator import BlackBoxSimulator, SimulatorModel
    from imisjax.models.state_space.model import StateSpaceModel
    from imisjax.results.best import Best
    from imisjax.results.comparison import compare
    from imisjax.results.fit import Fit
    from imisjax.results.mode import Mode
    from imisjax.results.profiles import Profiles
    from imisjax.results.result import Result, load
    from imisjax.running.exporting import to_petab
    from imisjax.running.interruption import interrupted
    from imisjax.running.optimizing import optimize
    from imisjax.running.profiling import profile_likelihood
    from imisjax.running.run import sample
    from imisjax.running.shotgun import shotgun
    from imisjax.tables import read_table
    from imisjax.tables.groups import by_group

_MODULES = {
    "examples": "examples",
    "plot": "plot",
    "random": "random",
    "strategies": "strategies",
}
_HOMES = {
    "Auto": "methods.auto",
    "Best": "results.best",
    "BlackBoxModel": "models.black_box",
    "BlackBoxSimulator": "models.simulator",
    "Dose": "models.conditions",
    "Event": "models.ode.experiments",
    "Experiment": "models.ode.experiments",
    "Fit": "results.fit",
    "IMIS": "methods.paper",
    "Mode": "results.mode",
    "Model": "models.explicit",
    "ODEModel": "models.ode.model",
    "NotConvergedWarning": "diagnostics.warnings",
    "Opt": "methods.paper",
    "Ordered": "models.priors.families",
    "Prediction": "evaluation.prediction",
    "Profiles": "results.profiles",
    "Resampling": "methods.paper",
    "Result": "results.result",
    "Scenarios": "evaluation.scenarios",
    "ShOpt": "methods.paper",
    "SimulatorModel": "models.simulator",
    "StateSpaceModel": "models.state_space.model",
    "by_group": "tables.groups",
    "compare": "results.comparison",
    "evaluate": "evaluation.points",
    "from_numpyro": "models.probabilistic",
    "from_petab": "formats.petab.model",
    "from_sbml": "formats.sbml.model",
    "goodness_of_fit": "evaluation.goodness",
    "interrupted": "running.interruption",
    "load": "results.result",
    "optimize": "running.optimizing",
    "predict": "evaluation.prediction",
    "profile_likelihood": "running.profiling",
    "read_table": "tables",
    "sample": "running.run",
    "scenarios": "evaluation.scenarios",
    "shotgun": "running.shotgun",
    "to_petab": "running.exporting",
    "trial": "evaluation.trials",
}

__all__ = [
    "IMIS", "Auto", "Best", "BlackBoxModel", "BlackBoxSimulator", "Dose", "Event", "Experiment",
    "Fit", "Mode", "Model", "NotConvergedWarning", "ODEModel", "Opt", "Ordered", "Prediction",
    "Profiles", "Resampling", "Result", "Scenarios", "ShOpt", "SimulatorModel", "StateSpaceModel",
    "by_group", "compare", "evaluate", "examples", "from_numpyro", "from_petab", "from_sbml",
    "goodness_of_fit", "interrupted", "load", "optimize", "plot", "predict", "profile_likelihood",
    "random", "read_table", "sample", "scenarios", "shotgun", "strategies", "to_petab", "trial",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"imisjax.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"imisjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'imisjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
