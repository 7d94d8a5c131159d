"""A model from an SBML file."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from imisjax.formats.formulas import Formula, leaf
from imisjax.formats.sbml.reading import Network, read_network
from imisjax.formats.sbml.translation import Period, Translation, span_of
from imisjax.models.base import Recipe, require_callable
from imisjax.models.ode.clocks import as_experiments
from imisjax.models.ode.experiments import Experiment
from imisjax.models.ode.model import ODEModel
from imisjax.models.ode.schedule import schedule_of
from imisjax.models.population.effects import Effects
from imisjax.models.priors.prior import Prior
from imisjax.tables.columns import Columns


class ImportedModel(ODEModel):
    """An `ODEModel` whose functions come from a file.

    Attributes:
        nominal: For a PEtab problem, each estimated parameter's nominal value.
    """

    nominal: dict[str, float]
    source: Any = None

    def __init__(
        self,
        translation: Translation,
        prior: Any,
        observe: Callable[..., Any],
        experiments: list[Experiment],
        trusted: bool,
        **options: Any,
    ) -> None:
        self._translation = translation
        self._trusted = trusted
        events = [*translation.events(), *options.pop("events", ())]
        start = experiments[0].initial_state
        assert start is not None
        super().__init__(
            prior, translation.vector_field, start, observe, experiments, events=events, **options
        )
        self.remarks += translation.network.remarks

    def _reported(self, t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
        return self._translation.reported(t, y, p)


def from_sbml(
    path: str | os.PathLike[str],
    prior: Mapping[str, Any],
    observe: Callable[..., Any],
    data: Any,
    **ode_options: Any,
) -> ODEModel:
    """An `ODEModel` from a file of SBML level 2 or 3 core. It needs the `petab` extra.

    Args:
        path: The file.
        prior: A name that is an ID in the file replaces its value, or its initial value. A
            reaction's own parameter is `"reaction.parameter"`. Other names are for `observe`.
        observe: As for `ODEModel`. Its `y` maps every ID to its value as the file's formulas see
            it, so a species is a concentration unless it has only substance units.
        data: As for `ODEModel`. An experiment's covariates replace the values of IDs too.
        **ode_options: Other arguments of `ODEModel`. `t0` defaults to 0.
    """
    require_callable(observe=observe)
    recipe = Recipe(from_sbml, Path(path).resolve(), prior, observe, data, **ode_options)
    network = read_network(path := Path(path))
    joint = Prior.of(prior)
    listed = list(data) if isinstance(data, list | tuple) else [data]
    if not listed:
        raise ValueError("data is an empty list. Give at least one table or Experiment.")
    experiments = [e if isinstance(e, Experiment) else Experiment(e) for e in listed]
    t0 = ode_options.pop("t0", None)
    experiments = [replace(e, t0=t0 or 0.0) if e.t0 is None else e for e in experiments]
    names = [*joint.layout.shapes, *joint.fixed]
    varying = set[str]()
    levels = ode_options.get("effects"), ode_options.get("occasion_effects")
    if levels != (None, None):
        schedules = list(map(schedule_of, *as_experiments(experiments, None)))
        effects = Effects(
            levels[0], joint, schedules, levels[1], ode_options.get("occasion", "OCC")
        )
        names += effects.layout.shapes
        varying |= effects.by_occasion
    for experiment in experiments:
        forced = () if experiment.forcing is None else experiment.forcing.keys()
        names += [*experiment.covariates, *forced]
        varying.update(forced, *experiment.changes.values())
    span = span_of(time for e in experiments for time in Columns(e.data).times)
    try:
        starts = (e.t0 if isinstance(e.t0, int | float) else 0.0 for e in experiments)
        protocols = [[Period(start, {})] for start in starts]
        translation = Translation(network, _given(network, names), protocols, span, varying)
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be taken: {error}. Change the model, or the prior."
        ) from None

    for i, experiment in enumerate(experiments):
        own = translation.experiment(i, protocols[i])
        if experiment.initial_state is not None:
            raise ValueError(
                "The file gives the initial state. Set a species among the covariates."
            )
        covariates = own["covariates"] | dict(experiment.covariates)
        experiments[i] = replace(
            experiment, initial_state=own["initial_state"], covariates=covariates
        )

    def observe_values(t: Any, y: dict[str, Any], p: dict[str, Any]) -> Any:
        return observe(t, translation.values(t, y, p), p)

    def outputs_of_values(t: Any, y: dict[str, Any], p: dict[str, Any]) -> Any:
        assert outputs is not None
        return outputs(t, translation.values(t, y, p), p)

    if outputs := ode_options.get("outputs"):
        ode_options["outputs"] = outputs_of_values
    model = ImportedModel(translation, joint, observe_values, experiments, False, **ode_options)
    model.recipe = recipe
    return model


def _given(network: Network, names: list[str]) -> dict[str, Formula]:
    given = {}
    for name in names:
        local = [known for known in network.initial if known.endswith(f".{name}")]
        if name in network.initial or name in network.rules or name in network.reactions:
            given[name] = leaf("p", name)
        elif len(local) > 1:
            raise ValueError(
                f'several reactions have a parameter "{name}": name one of {", ".join(local)}'
            )
        elif local:
            given[local[0]] = leaf("p", name)
    return given
