"""NONMEM's event records, as the arguments of an `Experiment` for each subject."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from imisjax.models.conditions import TURN, Dose, Moment, Rank
from imisjax.models.population.records import Records
from imisjax.tables.grid import is_value
from imisjax.tables.labels import label_of

OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)
_UNSUPPORTED = re.compile(r"DATE|DAT[123]|PCMT|CALL|CONT|L2|MRG_|RAW_|RPT_|REPL_|XVID[1-5]|.+=.+")
"""NONMEM's other reserved items, and its synonyms such as CONC=DV."""
_OTHER_NAMES = {"AMT": ("DOSE", "AMOUNT"), "DUR": ("TINF", "DURATION")}
"""Columns that would be ignored, although they may well stand for one that is missing."""


@dataclass(frozen=True)
class _Named:
    """A dose's lag, bioavailability, rate or duration that is an entry of `p`."""

    name: str

    def __call__(self, p: Mapping[str, Any]) -> Any:
        return p[self.name]


def subjects_in(
    records: Records,
    compartments: Sequence[str],
    observed: str | Mapping[Any, str],
    covariates: Sequence[str],
    by_row: Sequence[str],
    modelled: dict[str, Mapping[str, Any] | None],
) -> tuple[list[dict[str, Any]], bool]:
    """Also whether any reading is censored."""
    lists = compartments, covariates, by_row
    states, names, of_rows = ([v] if isinstance(v, str) else list(v) for v in lists)
    records.require("ID", "TIME", "DV", *names, *of_rows)
    _require_all_understood(records, names + of_rows)
    of_state = {}
    for part, given in modelled.items():
        for state in (given or {}).keys() - set(states):
            raise ValueError(f'There is a {part} for "{state}", which is not among compartments.')
        of_state[part] = {
            k: _Named(v) if isinstance(v, str) else v for k, v in (given or {}).items()
        }

    events = _events(records, states, of_state)
    readings = _readings(records, events, observed)
    known = {k: v for name in names for k, v in _covariate(records, name).items()}
    passed = {k: v for name in of_rows for k, v in _numbers(records, name).items()}
    for name in passed.keys() & {"time", *readings}:
        raise ValueError(f'"{name}" is in by_row, and is taken for the time or for DV. Rename one.')
    subjects = pd.Series(records.labels("ID"))
    records.refuse(subjects.to_numpy() == "", "ID", "it is empty. Fill it in")
    is_text = pd.to_numeric(subjects, errors="coerce").isna().to_numpy()
    if is_text.sum() == 1 < len(subjects):  # Such as a row of totals.
        records.refuse(is_text, "ID", "{} is the only ID that is not a number. Drop or number it")
    returns = subjects.duplicated() & (subjects != subjects.shift())
    records.refuse(returns.to_numpy(), "ID", "{} comes again after another ID. Sort or renumber")
    censors = "cens" in readings
    columns = {"by_row": (*["cens", "limit"] * censors, *passed)}
    readings = readings.assign(**passed)
    return [
        _subject(records, str(name), events.iloc[rows], readings.iloc[rows], known, of_state)
        | columns
        for name, rows in subjects.groupby(subjects, sort=False).indices.items()
    ], censors


def _require_all_understood(records: Records, covariates: list[str]) -> None:
    unused = [name for name in records.names if name not in map(str.upper, covariates)]
    for name in unused:
        is_filled = ~np.isin(records.labels(name), ["", "0"])
        if _UNSUPPORTED.fullmatch(name):
            records.refuse(is_filled, name, f"NONMEM's {name} is not supported. Rename or drop it")
        for item, others in _OTHER_NAMES.items():
            if name in others and item not in records and not (item == "DUR" and "RATE" in records):
                advice = f'If this is it, pass columns={{"{item}": "{name}"}}. If not, drop it'
                records.refuse(is_filled, name, f"there is no {item}. {advice}")


def _numbers(records: Records, name: str) -> dict[str, np.ndarray]:
    """A column of text gives an indicator for each label, named `<name>=<label>`."""
    labels = np.array(records.labels(name))
    distinct = sorted(set(labels.tolist()) - {""})
    if not distinct or any(map(is_value, distinct)):
        return {name: records.numbers(name)}
    spelling = {label.casefold(): label for label in distinct}
    is_respelt = ~np.isin(labels, ["", *spelling.values()])
    records.refuse(is_respelt, name, '"{}" is also written in another letter case. Use one')
    return {f"{name}={own}": np.where(labels == "", np.nan, labels == own) for own in distinct}


def _covariate(records: Records, name: str) -> dict[str, np.ndarray]:
    found = _numbers(records, name)
    values, *others = found.values()
    if not others and set(values[~np.isnan(values)]) == {1}:
        advice = "an empty cell could be 0, as in NONMEM, or keep the value before it. Fill it in"
        records.refuse(np.isnan(values), name, advice)
    return found


def _events(records: Records, states: list[str], of_state: dict[str, Any]) -> pd.DataFrame:
    time = records.numbers("TIME")
    refuse = records.refuse
    amount, rate, every, more, steady, duration = (
        records.numbers(name, 0.0) for name in ("AMT", "RATE", "II", "ADDL", "SS", "DUR")
    )
    refuse(~np.isfinite(time), "TIME", "it is empty. Give each record a time")
    has_dose = (amount != 0) | (rate != 0) | (steady != 0)
    kind = np.where(np.isnan(given := records.numbers("EVID")), has_dose, given)
    refuse(~np.isin(kind, range(5)), "EVID", "{} is not supported. Use 0 to 4")
    is_dose = np.isin(kind, (DOSE, RESET_AND_DOSE))
    refuse(~is_dose & (amount != 0), "AMT", "it is {}, but EVID says that this is no dose")
    if is_dose.any() and not (steady != 0).any():
        records.require("AMT")
    amount, rate, every, more, steady = (is_dose * v for v in (amount, rate, every, more, steady))
    refuse(~((amount >= 0) & (amount < np.inf)), "AMT", "{} is not an amount. Correct it")
    refuse(~np.isin(steady, range(3)), "SS", "{} is not supported. Use 0, 1 or 2")
    refuse((rate < 0) & ~np.isin(rate, (-1, -2)), "RATE", "{} is not a rate, -1 or -2")
    refuse((more < 0) | (more % 1 != 0), "ADDL", "{} is not a count of doses")
    is_constant = (steady > 0) & (amount == 0) & (every == 0) & (rate != 0)
    lacks_amount = (
        is_dose & ~is_constant & (np.isnan(records.numbers("AMT")) | ((amount == 0) & (rate > 0)))
    )
    refuse(lacks_amount, "AMT", "this dose has no amount. Give one")
    duration = duration * (amount > 0) * (rate >= 0)
    refuse(~((duration >= 0) & (duration < np.inf)), "DUR", "{} is not a duration. Correct it")
    differs = (rate > 0) & (duration > 0) & ~np.isclose(rate * duration, amount, rtol=0.01)
    refuse(differs, "DUR", "{} is not AMT over RATE. Keep one of the two")
    refuse(is_constant & (rate < 0), "RATE", "a constant infusion needs its rate, and not {}")
    refuse(((more > 0) | ((steady > 0) & ~is_constant)) & ~(every > 0), "II", "ADDL and SS need it")

    place = records.numbers("CMT", 0.0)
    refuse(place < 0, "CMT", "{} would turn a compartment off, which is not supported")
    is_known = ~is_dose | np.isin(place, range(len(states) + 1))
    refuse(~is_known, "CMT", f"there is no compartment {{}}. List it after {', '.join(states)}")
    state = np.array(states)[np.maximum(is_dose * place, 1).astype(int) - 1]
    for code, part in ((-1, "rate"), (-2, "duration")):
        lacks = (rate == code) & ~np.isin(state, list(of_state[part]))
        refuse(lacks, "RATE", f"{code} means that the model gives the {part}. Pass {part}s=")
    columns = {"time": time, "kind": kind, "state": state, "amount": amount, "rate": rate}
    return pd.DataFrame(
        columns | {"duration": duration, "every": every, "more": more, "steady": steady}
    )


def _readings(records: Records, events: pd.DataFrame, observed: Any) -> pd.DataFrame:
    """A column for each name, and NaN where a record does not observe it."""
    missing = records.numbers("MDV", 0.0)
    records.refuse(~np.isin(missing, (0, 1)), "MDV", "{} is not supported. Use 0 or 1")
    is_read = (events["kind"] == OBSERVATION).to_numpy() & (missing == 0)
    value = records.numbers("DV", rows=is_read)
    side = records.numbers("CENS", 0.0, is_read)
    records.refuse(~np.isin(side, (-1, 0, 1)), "CENS", "{} is not 0, 1 or -1")
    records.refuse((side != 0) & np.isnan(value), "DV", "CENS needs the limit here. Give it")
    is_read &= ~np.isnan(value)
    key = "DVID" if "DVID" in records else "CMT"
    labels = np.array(records.labels(key))
    if isinstance(observed, str):
        others = is_read & (labels != next(iter(labels[is_read]), ""))
        records.refuse(others, key, "{} is a second kind of measurement. Map each in observed=")
        observed = dict.fromkeys(labels, observed)
    named = {label_of(label): name for label, name in observed.items()}
    records.refuse(is_read & ~np.isin(labels, list(named)), key, 'observed= has no name for "{}"')
    owner = np.array([named.get(label, "") for label in labels])
    found = {name: np.where(owner == name, value, np.nan) for name in named.values()}
    if side.any():
        limit = records.numbers("LIMIT", rows=side != 0)
        records.refuse(side * (limit - value) >= 0, "LIMIT", "{} is on the wrong side of DV")
        found |= {
            "cens": side,
            "limit": np.where(np.isnan(limit), np.where(side > 0, -np.inf, np.inf), limit),
        }
    return pd.DataFrame(found)


def _subject(
    records: Records,
    name: str,
    events: pd.DataFrame,
    readings: pd.DataFrame,
    known: dict[str, np.ndarray],
    of_state: dict[str, Any],
) -> dict[str, Any]:
    rows = events.index.to_numpy()
    kinds = events["kind"].to_numpy()
    time = _on_one_clock(records, events)
    is_row = np.isin(kinds, (OBSERVATION, OTHER))
    covariates, changes = _covariates(records, known, rows, time, is_row)
    turn = _turns(events, time, np.isin(np.arange(len(rows)), list(changes)))
    moments = [Moment(t, n) if n else t for t, n in zip(time.tolist(), turn.tolist(), strict=True)]

    doses: dict[str, list[Dose]] = {}
    span = np.ptp(time) or 1.0
    for event, at in zip(events.itertuples(), moments, strict=True):
        if event.amount > 0 or (event.steady and event.rate):
            own = {part: given.get(event.state) for part, given in of_state.items()}
            doses.setdefault(event.state, []).append(_dose(event, at, span, own))
    data = pd.concat([pd.DataFrame({"time": time}, rows), readings], axis=1)
    if turn[is_row].any():
        data[TURN] = turn
    is_reset = (kinds >= RESET) & (events["steady"].to_numpy() != 1)
    return {
        "data": data[is_row if is_row.any() else slice(1)].reset_index(drop=True),
        "t0": float(time[0]),
        "covariates": covariates,
        "doses": doses,
        "changes": {moments[i]: changes[i] for i in sorted(changes)},
        "resets": [moments[i] for i in np.flatnonzero(is_reset) if i],
        "name": name,
    }


def _turns(events: pd.DataFrame, time: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """A record takes a new turn if the ranks alone would put it before the last of its time."""
    kinds = events["kind"].to_numpy()
    is_steady = events["steady"].to_numpy() > 0
    is_row = np.isin(kinds, (OBSERVATION, OTHER))
    is_reset = kinds >= RESET
    first = np.select(
        [changes, is_steady, is_row, is_reset],
        [Rank.CHANGE, Rank.CYCLE, Rank.READING, Rank.RESET],
        Rank.DOSE,
    )
    last = np.select([is_row, kinds == RESET], [Rank.READING, Rank.RESET], Rank.DOSE)
    is_out_of_order = (first[1:] < last[:-1]) & (np.diff(time) == 0)
    return pd.Series(np.r_[False, is_out_of_order]).groupby(time).cumsum().to_numpy()


def _on_one_clock(records: Records, events: pd.DataFrame) -> np.ndarray:
    """The times. Where a reset starts the clock again, they go on from the last."""
    time = events["time"].to_numpy()
    back = np.r_[0, np.maximum(-np.diff(time), 0)]
    for row in events.index[(back > 0) & (events["kind"] < RESET)]:
        raise records.error(row, "TIME", "it is earlier than the record before. Sort the records")
    return np.maximum.accumulate(time + np.cumsum(back))


def _dose(event: Any, time: Any, span: float, own: dict[str, Any]) -> Dose:
    steady: bool | str = "add" if event.steady == 2 else bool(event.steady)
    if not event.amount:  # A constant infusion, which ends here.
        return Dose(
            time, event.rate * span, duration=span, every=span, lag=-span, steady_state=steady
        )
    own["rate"] = own["rate"] if event.rate == -1 else event.rate if event.rate > 0 else None
    own["duration"] = own["duration"] if event.rate == -2 else None
    if event.duration and not event.rate:  # Bioavailability changes its rate, and not its length.
        own["duration"] = event.duration
    every = event.every if event.more or steady else None
    return Dose(
        time, event.amount, every=every, count=int(event.more) + 1, steady_state=steady, **own
    )


def _covariates(
    records: Records,
    known: dict[str, np.ndarray],
    rows: np.ndarray,
    time: np.ndarray,
    is_row: np.ndarray,
) -> tuple[dict[str, float], dict[int, dict[str, float]]]:
    """Each one's first value, and the records that change it. An empty cell keeps the last."""
    first = {}
    changes = dict[int, dict[str, float]]()
    for name, column in known.items():
        filled = np.flatnonzero(np.isfinite(column[rows]))
        if not len(filled) or time[filled[0]] > time[0] or is_row[: filled[0]].any():
            raise records.error(
                rows[0], name.partition("=")[0], "this subject has no value of it yet. Give one"
            )
        values = column[rows][filled]
        first[name] = float(values[0])
        for i in np.flatnonzero(np.diff(values)) + 1:
            changes.setdefault(int(filled[i]), {})[name] = float(values[i])
    return first, changes
