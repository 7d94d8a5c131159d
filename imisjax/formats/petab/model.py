"""A model from a PEtab problem."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from imisjax.formats.formulas import Formula, leaf, names, number
from imisjax.formats.petab.index import Index, read_index
from imisjax.formats.petab.observables import (
    Measurement,
    Observation,
    read_measurement,
    read_observables,
)
from imisjax.formats.petab.priors import prior_of
from imisjax.formats.petab.protocols import Protocols
from imisjax.formats.petab.tables import read_rows
from imisjax.formats.sbml.model import ImportedModel
from imisjax.formats.sbml.reading import Network, read_network
from imisjax.formats.sbml.translation import Period, Translation, start_time
from imisjax.models.ode.experiments import Experiment


def from_petab(
    path: str | os.PathLike[str], *, prior: Mapping[str, Any] | None = None, **ode_options: Any
) -> ImportedModel:
    """An `ODEModel` from a PEtab problem of version 1 or 2. It needs the `petab` extra.

    The parameters are the table's estimated ones, by their IDs, on the linear scale. With no
    prior in the table, each is uniform on its own scale between its bounds. `model.nominal` maps
    them to their nominal values, and `evaluate` gives PEtab's log likelihood.

    Args:
        path: The problem's YAML file.
        prior: Replaces the priors that it names. A number fixes its parameter.
        **ode_options: Other arguments of `ODEModel`, such as `rtol` or `derived`.
    """
    index = read_index(Path(path))
    network = read_network(index.model)
    aliases = _aliases(index, network)
    priors, nominal, given = _parameters(index, network, aliases, dict(prior or {}))
    known = {*network.initial, *network.rules, *network.reactions, *given, *aliases}
    given |= {alias: leaf("id", name) for alias, name in aliases.items()}

    # A condition may also set a name that only the observables use.
    extra = _set_by_conditions(index) - known
    rows = read_rows(index.observables, ["observableId", "observableFormula", "noiseFormula"])
    observables = read_observables(rows, known | extra, index.version)
    extra &= set(names((f for o in observables.values() for f in (o.mean, o.spread)), "id"))
    given |= {name: leaf("missing", name) for name in sorted(extra)}
    targets = {name: name for name in (*network.initial, *given)} | aliases
    protocols = Protocols(index, known | extra, targets)

    periods: dict[str, list[Period]] = {}
    measured: dict[str, list[Measurement]] = {}
    for row in read_rows(index.measurements, ["observableId", "measurement", "time"]):
        name, own = protocols.of(row)
        measurement = read_measurement(row, observables, known)
        if not measurement.time >= (start := start_time(own)):
            raise row.error(
                "time", f"{measurement.time:g} is before the experiment starts, at {start:g}"
            )
        periods[name] = own
        measured.setdefault(name, []).append(measurement)
    if not measured:
        raise ValueError(f"{index.measurements[0]} has no rows, so there is nothing to fit.")

    try:
        translation = Translation(network, given, list(periods.values()))
        observation = Observation(observables, sum(measured.values(), []), translation.resolve)
    except ValueError as error:
        raise ValueError(f"{index.model} cannot be taken: {error}. Change the problem.") from None
    experiments = [
        Experiment(
            observation.table(measured[name]), name=name or None, **translation.experiment(i, own)
        )
        for i, (name, own) in enumerate(periods.items())
    ]
    model = ImportedModel(
        translation,
        priors,
        observation,
        experiments,
        True,
        by_row=observation.by_row,
        **ode_options,
    )
    model.nominal = {name: nominal[name] for name in model.prior.layout.shapes}
    return model


def _parameters(
    index: Index, network: Network, aliases: Mapping[str, str], chosen: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, float], dict[str, Formula]]:
    """The priors, the nominal values, and what each ID in the table stands for."""
    priors, nominal, given = {}, dict[str, float](), dict[str, Formula]()
    for row in read_rows(index.parameters, ["parameterId", "estimate"]):
        if (name := row.text("parameterId")) in nominal:
            raise row.error("parameterId", f'"{name}" is listed twice')
        estimated = row.choice("estimate", ["1", "0", "true", "false", "1.0", "0.0"]) in (
            "1",
            "true",
            "1.0",
        )
        if estimated or name in chosen:
            priors[name] = chosen.pop(name) if name in chosen else prior_of(row, index.version)
        nominal[name] = row.number("nominalValue", math.nan if name in priors else None)
        given[aliases.get(name, name)] = (
            leaf("p", name) if name in priors else number(nominal[name])
        )
    for name, prior in chosen.items():
        if name not in network.initial:
            raise ValueError(
                f'prior names "{name}", which is in neither the parameter table nor the model. '
                f"The table has: {', '.join(nominal)}."
            )
        own = network.initial[name]
        priors[name], given[name] = prior, leaf("p", name)
        nominal[name] = own.value if own.op == "number" else math.nan
    if not priors:
        raise ValueError(f"{index.parameters[0]} estimates no parameter. Set some to be estimated.")
    return priors, nominal, given


def _aliases(index: Index, network: Network) -> dict[str, str]:
    aliases = {}
    for row in read_rows(index.mappings, ["petabEntityId"]):
        alias, name = row.text("petabEntityId"), row.text("modelEntityId", "")
        if name and name not in (*network.initial, *network.rules, *network.reactions):
            raise row.error("modelEntityId", f'the model has no "{name}"')
        if name and name != alias:
            aliases[alias] = name
    return aliases


def _set_by_conditions(index: Index) -> set[str]:
    rows = read_rows(index.conditions, ["conditionId"])
    if index.version == 2:
        return {row.text("targetId") for row in rows}
    return {column for row in rows for column in row.cells}
