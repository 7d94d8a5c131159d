"""NONMEM's event records as experiments."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from imisjax.models.ode.experiments import Dose, Experiment
from imisjax.models.ode.schedule import DELAY, may_read
from imisjax.models.population.records import Records

OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)
_UNSUPPORTED = re.compile(r"DATE|DAT[123]|PCMT|CALL|CONT|L2|MRG_|RAW_|RPT_|REPL_|XVID[1-5]|.+=.+")
"""NONMEM's other reserved items, and its synonyms such as CONC=DV."""
_MOMENT = 1e-11
"""Of a subject's latest time: what separates records of one time."""
_SOONER = 1 - 1e-9
"""Times a lag. In NONMEM, a record at the very time that a lagged dose arrives sees it."""


class _Censored(Experiment):
    _censors = True


class _Modelled:
    """A dose's lag, bioavailability, rate or duration. It keeps its own record's covariates."""

    def __init__(self, part: str, given: Any) -> None:
        self._given, self._factor = given, _SOONER if part == "lag" else 1.0

    def __call__(self, p: Mapping[str, Any], held: Mapping[str, float] | None = None) -> Any:
        p = {**p, **held} if held else p
        return self._factor * (p[self._given] if isinstance(self._given, str) else self._given(p))

    def at(self, record: dict[str, float], changing: set[str]) -> Any:
        if not callable(self._given) and (
            self._given in record or not isinstance(self._given, str)
        ):
            return self._factor * record.get(self._given, self._given)
        if may_read(self, changing):
            return functools.partial(self, held={name: record[name] for name in changing})
        return self


def experiments_from(
    source: Any,
    compartments: Sequence[str],
    observed: str | Mapping[Any, str],
    covariates: Sequence[str],
    modelled: dict[str, Mapping[str, Any] | None],
) -> list[Experiment]:
    records = Records(source)
    states, names = ([v] if isinstance(v, str) else list(v) for v in (compartments, covariates))
    for name in ("ID", "TIME", "DV", *names):
        if name not in records:
            raise ValueError(
                f'{records.label} has no column "{name}". It has: {", ".join(records.names)}.'
            )
    for name in filter(_UNSUPPORTED.fullmatch, records.names):
        if name not in map(str.upper, names):
            filled = ~np.isin(records.labels(name), ["", "0"])
            records.refuse(filled, name, f"NONMEM's {name} is not supported. Rename or drop it")
    of_state = {}
    for part, given in modelled.items():
        for state in (given or {}).keys() - set(states):
            raise ValueError(f'There is a {part} for "{state}", which is not among compartments.')
        of_state[part] = {k: _Modelled(part, v) for k, v in (given or {}).items()}

    events = _events(records, states, of_state)
    readings = _readings(records, events, observed)
    known = {name: records.numbers(name) for name in names}
    subjects = pd.Series(records.labels("ID"))
    records.refuse(subjects.to_numpy() == "", "ID", "it is empty. Fill it in")
    is_text = pd.to_numeric(subjects, errors="coerce").isna().to_numpy()
    if is_text.sum() == 1 < len(subjects):  # Such as a row of totals.
        records.refuse(is_text, "ID", "{} is the only ID that is not a number. Drop or number it")
    returns = subjects.duplicated() & (subjects != subjects.shift())
    records.refuse(returns.to_numpy(), "ID", "{} comes again after another ID. Sort or renumber")
    kind = _Censored if "cens" in readings else Experiment
    return [
        _subject(kind, records, str(name), events.iloc[rows], readings.iloc[rows], known, of_state)
        for name, rows in subjects.groupby(subjects, sort=False).indices.items()
    ]


def _events(records: Records, states: list[str], of_state: dict[str, Any]) -> pd.DataFrame:
    time, refuse = records.numbers("TIME"), records.refuse
    amount, rate, every, more, steady = (
        records.numbers(name, 0.0) for name in ("AMT", "RATE", "II", "ADDL", "SS")
    )
    refuse(~np.isfinite(time), "TIME", "it is empty. Give each record a time")
    has_dose = (amount != 0) | (rate != 0) | (steady != 0)
    kind = np.where(np.isnan(given := records.numbers("EVID")), has_dose, given)
    refuse(~np.isin(kind, range(5)), "EVID", "{} is not supported. Use 0 to 4")
    is_dose = np.isin(kind, (DOSE, RESET_AND_DOSE))
    refuse(~is_dose & (amount != 0), "AMT", "it is {}, but EVID says that this is no dose")
    amount, rate, every, more, steady = (is_dose * v for v in (amount, rate, every, more, steady))
    refuse(~((amount >= 0) & (amount < np.inf)), "AMT", "{} is not an amount. Correct it")
    refuse(~np.isin(steady, range(3)), "SS", "{} is not supported. Use 0, 1 or 2")
    refuse((rate < 0) & ~np.isin(rate, (-1, -2)), "RATE", "{} is not a rate, -1 or -2")
    refuse((more < 0) | (more % 1 != 0), "ADDL", "{} is not a count of doses")
    is_constant = (steady > 0) & (amount == 0) & (every == 0) & (rate != 0)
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
    return pd.DataFrame(columns | {"every": every, "more": more, "steady": steady})


def _readings(records: Records, events: pd.DataFrame, observed: Any) -> pd.DataFrame:
    """A column for each name, and NaN where a record does not observe it."""
    missing = records.numbers("MDV", 0.0)
    records.refuse(~np.isin(missing, (0, 1)), "MDV", "{} is not supported. Use 0 or 1")
    is_read = (events["kind"] == OBSERVATION).to_numpy() & (missing == 0)
    value = records.numbers("DV", rows=is_read)
    is_read &= ~np.isnan(value)
    key = "DVID" if "DVID" in records else "CMT"
    labels = np.array(records.labels(key))
    if isinstance(observed, str):
        others = is_read & (labels != next(iter(labels[is_read]), ""))
        records.refuse(others, key, "{} is a second kind of measurement. Map each in observed=")
        observed = dict.fromkeys(labels, observed)
    named = {re.sub(r"\.0$", "", str(label)): name for label, name in observed.items()}
    records.refuse(is_read & ~np.isin(labels, list(named)), key, 'observed= has no name for "{}"')
    owner = np.array([named.get(label, "") for label in labels])
    found = {name: np.where(owner == name, value, np.nan) for name in named.values()}
    side = records.numbers("CENS", 0.0, is_read)
    records.refuse(~np.isin(side, (-1, 0, 1)), "CENS", "{} is not 0, 1 or -1")
    if side.any():
        limit = records.numbers("LIMIT", rows=side != 0)
        records.refuse(side * (limit - value) >= 0, "LIMIT", "{} is on the wrong side of DV")
        found |= {
            "cens": side,
            "limit": np.where(np.isnan(limit), np.where(side > 0, -np.inf, np.inf), limit),
        }
    return pd.DataFrame(found)


def _subject(
    kind: type[Experiment],
    records: Records,
    name: str,
    events: pd.DataFrame,
    readings: pd.DataFrame,
    known: dict[str, np.ndarray],
    of_state: dict[str, Any],
) -> Experiment:
    rows, kinds = events.index.to_numpy(), events["kind"].to_numpy()
    time, is_row = _on_one_clock(records, events), np.isin(kinds, (OBSERVATION, OTHER))
    # At one time, the solver takes rows, then a reset or a steady state, and then doses.
    restarts = (kinds >= RESET) | (events["steady"].to_numpy() > 0)
    follows = (is_row | restarts)[1:] & ~is_row[:-1] & (np.diff(time) == 0)
    turn = pd.Series(np.r_[False, follows]).groupby(time).cumsum().to_numpy()
    delay = turn * _MOMENT * (abs(time).max() or 1)

    covariates, changes = _covariates(records, known, rows, time)
    changing = {name for new in changes.values() for name in new}
    recorded = pd.DataFrame({k: column[rows] for k, column in known.items()}, rows).ffill().bfill()
    doses: dict[str, list[Dose]] = {}
    for event, at in zip(events[~is_row].itertuples(), (time + delay)[~is_row], strict=True):
        if event.amount > 0 or (event.steady and event.rate):
            own, record = (
                dict.fromkeys(of_state),
                recorded.loc[event.Index].to_dict() if known else {},
            )
            for part in (part for part, given in of_state.items() if event.state in given):
                own[part] = of_state[part][event.state].at(record, changing)
            doses.setdefault(event.state, []).append(_dose(event, at, np.ptp(time) or 1, own))
    data = pd.concat([pd.DataFrame({"time": time}, rows), readings], axis=1)
    data = (data.assign(**{DELAY: delay}) if delay[is_row].any() else data)[
        is_row if is_row.any() else slice(1)
    ]
    is_reset = (kinds >= RESET) & (events["steady"].to_numpy() != 1)
    return kind(
        data.reset_index(drop=True),
        t0=float(time[0]),
        covariates=covariates,
        doses=doses,
        changes=changes,
        resets=(time + delay)[is_reset & (rows > rows[0])].tolist(),
        by_row=("cens", "limit") * kind._censors,
        name=name,
    )


def _on_one_clock(records: Records, events: pd.DataFrame) -> np.ndarray:
    """The times. Where a reset starts the clock again, they go on from the last."""
    time = events["time"].to_numpy()
    back = np.r_[0, np.maximum(-np.diff(time), 0)]
    for row in events.index[(back > 0) & (events["kind"] < RESET)]:
        raise records.error(row, "TIME", "it is earlier than the record before. Sort the records")
    return np.maximum.accumulate(time + np.cumsum(back))


def _dose(event: Any, time: float, span: float, own: dict[str, Any]) -> Dose:
    steady: bool | str = "add" if event.steady == 2 else bool(event.steady)
    if not event.amount:  # A constant infusion, which ends here.
        return Dose(
            time, event.rate * span, duration=span, every=span, lag=-span, steady_state=steady
        )
    own["rate"] = own["rate"] if event.rate == -1 else event.rate if event.rate > 0 else None
    own["duration"] = own["duration"] if event.rate == -2 else None
    every = event.every if event.more or steady else None
    return Dose(
        time, event.amount, every=every, count=int(event.more) + 1, steady_state=steady, **own
    )


def _covariates(
    records: Records, known: dict[str, np.ndarray], rows: np.ndarray, time: np.ndarray
) -> tuple[dict[str, float], dict[float, dict[str, float]]]:
    """Each one's first value, and its later steps. An empty cell keeps the value before it."""
    first, changes = {}, dict[float, dict[str, float]]()
    for name, column in known.items():
        if not np.isfinite(own := column[rows]).any():
            raise records.error(rows[0], name, "this subject has no value of it. Give one")
        at, own = time[np.isfinite(own)], own[np.isfinite(own)]
        first[name] = float(own[0])
        for i in np.flatnonzero(np.diff(own)) + 1:
            changes.setdefault(float(at[i]), {})[name] = float(own[i])
    return first, changes
