"""A model from a PEtab problem."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from imisjax.formats.formulas import Formula, leaf, names, number
from imisjax.formats.petab.columns import Tables, read_tables
from imisjax.formats.petab.index import Index, read_index
from imisjax.formats.petab.observables import (
    Measurement,
    Observation,
    as_ids,
    read_measurement,
    read_observables,
    rows_of,
)
from imisjax.formats.petab.priors import prior_of
from imisjax.formats.petab.protocols import Protocols
from imisjax.formats.petab.tables import Row, read_rows
from imisjax.formats.petab.writing import Source
from imisjax.formats.sbml.model import ImportedModel
from imisjax.formats.sbml.reading import Network, read_network
from imisjax.formats.sbml.translation import Period, Translation, span_of, start_time
from imisjax.models.base import Recipe
from imisjax.models.ode.experiments import Experiment
from imisjax.models.priors.prior import Prior


class _Protocol(Experiment):
    _clock_runs_while_settling = True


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
    if ode_options.get("effects") is not None:
        raise ValueError("A PEtab problem has no subjects. For effects, use from_sbml.")
    index = read_index(Path(path))
    network = read_network(index.model)
    remarks = list[str]()
    tables = read_tables(index, remarks)
    aliases = _aliases(tables.mappings, network)
    priors, nominal, given = _parameters(index, tables, network, aliases, dict(prior or {}))
    known = as_ids([*network.initial, *network.rules, *network.reactions, *given])
    known |= {alias: leaf("id", name) for alias, name in aliases.items()}

    # A condition may also set a name that only the observables use.
    extra = _set_by_conditions(tables.conditions, index.version) - known.keys()
    observables = read_observables(tables.observables, known | as_ids(extra), index.version)
    extra &= set(names((f for o in observables.values() for f in (o.mean, o.spread)), "id"))
    given |= {name: leaf("missing", name) for name in sorted(extra)}
    targets = {name: name for name in (*network.initial, *given)} | aliases
    protocols = Protocols(tables, index.version, known | as_ids(extra), targets)

    periods: dict[str, list[Period]] = {}
    measured: dict[str, list[Measurement]] = {}
    owners = []
    for row in tables.measurements:
        name, own = protocols.of(row)
        measurement = read_measurement(row, observables, known)
        if not measurement.time >= (start := start_time(own)):
            raise row.error(
                "time", f"{measurement.time:g} is before the experiment starts, at {start:g}"
            )
        periods[name] = own
        owners.append((name, len(measured.get(name, ()))))
        measured.setdefault(name, []).append(measurement)
    if not measured:
        raise ValueError(f"{index.measurements[0]} has no rows, so there is nothing to fit.")

    try:
        every = [one for own in measured.values() for one in own]
        span = span_of([one.time for one in every])
        translation = Translation(network, given, list(periods.values()), span)
        observation = Observation(observables, every, translation.resolve)
    except ValueError as error:
        raise ValueError(f"{index.model} cannot be taken: {error}. Change the problem.") from None
    experiments: list[Experiment] = [
        _Protocol(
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
    observed = [f for o in observation.observables.values() for f in (o.mean, o.spread)]
    model.remarks += remarks + _unused(nominal, priors, translation.parameters(observed), network)
    model.remarks += translation.timed_inputs_while_settling()
    model.starts = _starts(tables.parameters, model.prior, dict(prior or {}), model.remarks)
    model.recipe = Recipe(from_petab, index.path.resolve(), prior=prior, **ode_options)
    model.source = _source(index, measured, owners)
    return model


def _starts(
    rows: list[Row], prior: Prior, replaced: Mapping[str, Any], remarks: list[str]
) -> Prior | None:
    """As PEtab says, a parameter with no initialization prior starts uniformly on its scale."""
    if not any(row.text("initializationPriorType", "") for row in rows):
        return None
    own = {}
    for row in rows:
        name = row.text("parameterId")
        if name in prior.distributions and name not in replaced:
            try:
                own[name] = prior_of(row, 1, "initialization")
            except ValueError as error:  # Only `optimize` needs it, and can do without.
                if row.text("initializationPriorType", ""):
                    remarks.append(f"{error} Meanwhile its starts are drawn from the prior.")
    return Prior.of(prior.distributions | own)


def _source(
    index: Index, measured: dict[str, list[Measurement]], owners: list[tuple[str, int]]
) -> Source:
    rows = {}
    first = 0
    for name, own in measured.items():
        times, places = rows_of(own)
        rows[name] = [first + place for place in places]
        first = first + len(times)
    return Source(
        [row.cells for row in read_rows(index.parameters, ["parameterId"], [])],
        [row.cells for row in read_rows(index.measurements, ["observableId"], [])],
        [(measured[name][i].observable, rows[name][i]) for name, i in owners],
        index.files,
    )


def _unused(
    table: Mapping[str, float], priors: Mapping[str, Any], used: set[str], network: Network
) -> list[str]:
    """Estimates that reach nothing. A row that only just misses an ID of the model is refused."""
    remarks = []
    idle = []
    near = {name.rpartition(".")[2].casefold(): name for name in network.initial}
    for name in (name for name in table if name not in used):
        if name not in network.initial and (meant := near.get(name.casefold())):
            own = "a reaction's own parameter, which PEtab cannot set" if "." in meant else "an ID"
            raise ValueError(
                f'The table\'s "{name}" does not reach the model\'s "{meant}", {own}. Make that a '
                "global parameter of exactly the table's name, or remove the row."
            )
        if name in priors:
            idle.append(name)
    if idle:
        remarks.append(
            f"Nothing that is measured depends on the estimated {', '.join(idle)}. Check the "
            "spelling, or fix the value."
        )
    return remarks


def _parameters(
    index: Index,
    tables: Tables,
    network: Network,
    aliases: Mapping[str, str],
    chosen: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, float], dict[str, Formula]]:
    """The priors, the nominal values, and what each ID in the table stands for."""
    priors = {}
    nominal = dict[str, float]()
    given = dict[str, Formula]()
    for row in tables.parameters:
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
        priors[name] = prior
        given[name] = leaf("p", name)
        nominal[name] = own.value if own.op == "number" else math.nan
    if not priors:
        raise ValueError(f"{index.parameters[0]} estimates no parameter. Set some to be estimated.")
    return priors, nominal, given


def _aliases(rows: list[Row], network: Network) -> dict[str, str]:
    aliases = {}
    ids = {*network.initial, *network.rules, *network.reactions}
    for row in rows:
        alias = row.text("petabEntityId")
        name = row.text("modelEntityId", "", ids)
        if name and name not in ids:
            raise row.error("modelEntityId", f'the model has no "{name}"')
        if name and name != alias:
            aliases[alias] = name
    return aliases


def _set_by_conditions(rows: list[Row], version: int) -> set[str]:
    if version == 2:
        return {row.text("targetId") for row in rows}
    return {column for row in rows for column in row.cells}
