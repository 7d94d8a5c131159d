"""The condition and experiment tables, as the periods that each measurement was taken under."""

from collections.abc import Mapping
from math import inf, isnan

from imisjax.formats.formulas import Formula
from imisjax.formats.petab.columns import Tables
from imisjax.formats.petab.tables import Row
from imisjax.formats.sbml.translation import Period

Changes = dict[str, Formula]


class Protocols:
    """`targets` maps each name that a condition may set to the ID that it stands for."""

    def __init__(
        self, tables: Tables, version: int, known: Mapping[str, Formula], targets: Mapping[str, str]
    ) -> None:
        self.version = version
        self.known = known
        self.targets = targets
        self.conditions: dict[str, Changes] = {}
        self.experiments: dict[str, dict[float, Changes]] = {}
        if version == 1:
            self._read_wide(tables.conditions)
        else:
            self._read_long(tables.conditions)
            self._read_experiments(tables.experiments)

    def of(self, measurement: Row) -> tuple[str, list[Period]]:
        """The name of a measurement's experiment, and its periods."""
        if self.version == 2:
            name = measurement.text("experimentId", "", self.experiments)
            if name and name not in self.experiments:
                raise measurement.error("experimentId", f'there is no experiment "{name}"')
            timed = self.experiments[name] if name else {0.0: {}}
            return name, [Period(time, timed[time]) for time in sorted(timed)]
        name, changes = self._condition(measurement, "simulationConditionId")
        if not measurement.text("preequilibrationConditionId", "", self.conditions):
            return name, [Period(0.0, changes)]
        before, settling = self._condition(measurement, "preequilibrationConditionId")
        return f"{name} after {before}", [Period(-inf, settling), Period(0.0, changes, afresh=True)]

    def _condition(self, row: Row, column: str) -> tuple[str, Changes]:
        if (name := row.text(column)) not in self.conditions:
            raise row.error(column, f'there is no condition "{name}"')
        return name, self.conditions[name]

    def _target(self, row: Row, column: str, name: str) -> str:
        if name not in self.targets:
            raise row.error(column, f'"{name}" is not an ID that a condition can set')
        return self.targets[name]

    def _read_wide(self, rows: list[Row]) -> None:
        for row in rows:
            if (name := row.text("conditionId")) in self.conditions:
                raise row.error("conditionId", f'"{name}" is defined twice')
            self.conditions[name] = {
                self._target(row, column, column): row.formula(column, self.known)
                for column in row.cells
                if column.casefold() not in ("conditionid", "conditionname")
                and row.text(column, "", self.known)
            }

    def _read_long(self, rows: list[Row]) -> None:
        for row in rows:
            changes = self.conditions.setdefault(row.text("conditionId"), {})
            if (target := self._target(row, "targetId", row.text("targetId"))) in changes:
                raise row.error("targetId", f'the condition sets "{target}" twice')
            changes[target] = row.formula("targetValue", self.known)

    def _read_experiments(self, rows: list[Row]) -> None:
        for row in rows:
            if isnan(time := row.number("time")) or time == inf:
                raise row.error("time", "a period starts at a finite time, or at -inf")
            changes = self.experiments.setdefault(row.text("experimentId"), {}).setdefault(time, {})
            is_named = row.text("conditionId", "", self.conditions)
            new = self._condition(row, "conditionId")[1] if is_named else {}
            for target in new.keys() & changes.keys():
                raise row.error("conditionId", f'two conditions set "{target}" at one time')
            changes |= new
