"""The observable and measurement tables, as an `observe` function and a table of data."""

import math
import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from imisjax.formats.formulas import Evaluation, Formula, Substitution, call, leaf, number
from imisjax.formats.petab.priors import LOG_UNITS
from imisjax.formats.petab.tables import Row

_NOISE = [f"{scale}{name}" for scale in ("", "log-", "log10-") for name in ("normal", "laplace")]
_KINDS = ("observable", "noise")


class Observable(NamedTuple):
    mean: Formula
    spread: Formula
    family: str
    log_unit: float | None
    placeholders: dict[str, list[str]]
    """For each of `_KINDS`, the names that a measurement fills in, in order."""


class Measurement(NamedTuple):
    observable: str
    time: float
    value: float
    filled: dict[str, Formula]


def read_observables(
    rows: list[Row], known: Mapping[str, Formula], version: int
) -> dict[str, Observable]:
    """A formula may use another observable, whose own formula is then written in."""
    found: dict[str, Observable] = {}
    others = as_ids(name for row in rows if (name := row.text("observableId")) not in known)
    for row in rows:
        if (name := row.text("observableId")) in found:
            raise row.error("observableId", f'"{name}" is defined twice')
        placeholders = {kind: _placeholders(row, name, kind, version) for kind in _KINDS}
        names = ChainMap(as_ids(placeholders["observable"]), others, known)  # type: ignore[arg-type]
        mean = row.formula("observableFormula", names)
        spread = row.formula("noiseFormula", names.new_child(as_ids(placeholders["noise"])))
        scale, _, family = row.choice("noiseDistribution", _NOISE, "normal").rpartition("-")
        scale = scale or row.choice("observableTransformation", list(LOG_UNITS), "lin")
        found[name] = Observable(mean, spread, family, LOG_UNITS[scale], placeholders)
    try:
        written = Substitution.of_definitions({name: found[name].mean for name in others})
    except ValueError as error:
        raise rows[0].error("observableFormula", str(error)) from None
    return {k: o._replace(mean=written(o.mean), spread=written(o.spread)) for k, o in found.items()}


def as_ids(names: Iterable[str]) -> dict[str, Formula]:
    return {name: leaf("id", name) for name in names}


def _placeholders(row: Row, name: str, kind: str, version: int) -> list[str]:
    if version == 2:
        formulas = f"{row.text('observableFormula')} {row.text('noiseFormula')}"
        return row.parts(f"{kind}Placeholders", re.findall(r"\w+", formulas))
    text = f"{row.text('observableFormula')} {row.text('noiseFormula')}"
    numbers = re.findall(rf"\b{kind}Parameter(\d{{1,3}})_{re.escape(name)}\b", text)
    return [f"{kind}Parameter{i + 1}_{name}" for i in range(max(map(int, numbers), default=0))]


def read_measurement(
    row: Row, observables: Mapping[str, Observable], known: Mapping[str, Formula]
) -> Measurement:
    if (name := row.text("observableId")) not in observables:
        raise row.error("observableId", f'there is no observable "{name}"')
    value = row.number("measurement")
    observable = observables[name]
    if not math.isfinite(value) or (observable.log_unit and value <= 0):
        raise row.error("measurement", f"{value:g} is impossible on the scale of {name}")
    filled: dict[str, Formula] = {}
    for kind, placeholders in observable.placeholders.items():
        parts = row.parts(column := f"{kind}Parameters", known)
        if len(parts) != len(placeholders):
            raise row.error(
                column, f"{name} has {len(placeholders)} placeholders, but {len(parts)} are given"
            )
        filled |= {
            k: row.formula(column, known, v) for k, v in zip(placeholders, parts, strict=True)
        }
    return Measurement(name, row.number("time"), value, filled)


class Observation:
    """A placeholder that differs between measurements becomes a column in `by_row`.

    That column holds the numbers themselves if all are numbers, and otherwise which formula.
    """

    def __init__(
        self,
        observables: Mapping[str, Observable],
        measurements: Sequence[Measurement],
        resolve: Callable[[Formula], Formula],
    ) -> None:
        self.observables: dict[str, Observable] = {}
        self.codes: dict[tuple[str, str], dict[Formula, float]] = {}
        for name, observable in observables.items():
            if not (own := [m.filled for m in measurements if m.observable == name]):
                continue
            fill = Substitution(
                {leaf("id", k): self._filler(name, k, [f[k] for f in own]) for k in own[0]}
            )
            mean = resolve(fill(observable.mean))
            spread = resolve(fill(observable.spread))
            self.observables[name] = observable._replace(mean=mean, spread=spread)

    @property
    def by_row(self) -> list[str]:
        return [_column(*key) for key in self.codes]

    def __call__(self, t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> dict[str, Any]:
        evaluate = Evaluation(t, y, p)
        found = {}
        for name, (mean, spread, family, unit, _) in self.observables.items():
            centre = evaluate(mean)
            scale = evaluate(spread)
            if unit:
                centre = jnp.log(centre)
                scale = unit * scale
            build = dist.Normal if family == "normal" else dist.Laplace
            d = build(centre, scale, validate_args=False)
            found[name] = dist.TransformedDistribution(d, ExpTransform()) if unit else d
        return found

    def table(self, measurements: Sequence[Measurement]) -> dict[str, np.ndarray]:
        """One experiment: a row for each time and replicate, a column for each observable."""
        times, rows = rows_of(measurements)
        table = {"time": times}
        for m, row in zip(measurements, rows, strict=True):
            table.setdefault(m.observable, np.full(len(times), np.nan))[row] = m.value
        for (name, placeholder), codes in self.codes.items():
            own = {
                row: codes[m.filled[placeholder]]
                for m, row in zip(measurements, rows, strict=True)
                if m.observable == name
            } or {0: next(iter(codes.values()))}
            # A row that did not measure it takes the next one's, so that it can be predicted there.
            measured = sorted(own)
            nearest = np.minimum(np.searchsorted(measured, range(len(times))), len(own) - 1)
            table[_column(name, placeholder)] = np.array([own[measured[i]] for i in nearest])
        return table

    def _filler(self, name: str, placeholder: str, given: list[Formula]) -> Formula:
        if len(distinct := list(dict.fromkeys(given))) == 1:
            return distinct[0]
        column = leaf("p", _column(name, placeholder))
        if all(formula.op == "number" for formula in distinct):
            self.codes[name, placeholder] = {formula: formula.value for formula in distinct}
            return column
        self.codes[name, placeholder] = {formula: float(i) for i, formula in enumerate(distinct)}
        pieces = [(formula, call("eq", column, number(i))) for i, formula in enumerate(distinct)]
        return call("piecewise", *(part for piece in pieces[:-1] for part in piece), distinct[-1])


def rows_of(measurements: Sequence[Measurement]) -> tuple[np.ndarray, list[int]]:
    """The time of each row of one experiment's table, and the row of each measurement."""
    counts = Counter[tuple[str, float]]()
    places = []
    for m in measurements:
        places.append((m.time, counts[m.observable, m.time]))
        counts[m.observable, m.time] += 1
    rows = {place: i for i, place in enumerate(sorted(set(places)))}
    return np.array([time for time, _ in rows]), [rows[place] for place in places]


def _column(name: str, placeholder: str) -> str:
    return f"{placeholder} of {name}"
