"""What an SBML file says, as formulas of its own IDs."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

from imisjax.formats import formulas
from imisjax.formats.files import missing_extra, read_text
from imisjax.formats.formulas import ONE, Formula, call, leaf, number

try:
    import libsbml
except ImportError as error:
    raise missing_extra("python-libsbml") from error
from imisjax.formats.sbml.mathml import Converter

_MOST_NESTING = 2 * formulas.MOST_DEPTH + 20
"""libSBML recurses over nesting and over terms, and would overflow its stack."""
_MOST_TERMS = 5000
_TERMS = ("ci", "cn", "csymbol", "pi", "exponentiale", "true", "false", "infinity", "notanumber")
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (\w+)")
_HARMLESS = {
    "comp": {"listOfPorts", "port", "listOfModelDefinitions", "modelDefinition"}
    | {"listOfExternalModelDefinitions", "externalModelDefinition"},
    "distrib": {"listOfUncertainties", "uncertainty", "listOfUncertParameters", "uncertParameter"}
    | {"uncertSpan"},
}
"""Elements of required packages that only describe a model, or offer it to another."""
_UNRECOGNISED = (10102, 10103)
_UNKNOWN_PACKAGE = (99107, 99108)


class SBMLEvent(NamedTuple):
    trigger: Formula
    assignments: dict[str, Formula]
    at_start: bool
    values_from_trigger: bool
    persistent: bool


@dataclass
class Network:
    """An ID's value is the one that formulas see: for most species, a concentration."""

    initial: dict[str, Formula] = field(default_factory=dict)
    """Of every ID that no assignment rule sets."""
    rules: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    """The rate rules."""
    reactions: dict[str, Formula] = field(default_factory=dict)
    production: dict[str, Formula] = field(default_factory=dict)
    """How fast the reactions change each species' amount."""
    species: dict[str, str | None] = field(default_factory=dict)
    """The compartment of each that is a concentration, and None for each that is an amount."""
    events: list[SBMLEvent] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def read_network(path: Path) -> Network:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path), flags=re.DOTALL)
    try:
        _check_xml(text)
        document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
        remarks = _check_document(document, path)
        network = _Reader(document.getModel()).network
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be taken: {error}. Change the model, or the file."
        ) from None
    network.remarks += remarks
    return network


def _check_xml(text: str) -> None:
    """Before libSBML sees it."""
    parser = expat.ParserCreate(namespace_separator=" ")
    path = list[str]()
    optional = {"layout", "render", "groups"}
    n_terms = 0

    def refuse_entities(*_: Any) -> None:
        raise ValueError("it has a DOCTYPE, whose XML entities could expand without limit")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal n_terms
        path.append(tag := name.rpartition(" ")[2])
        n_terms = 0 if tag == "math" else n_terms + ("MathML" in name and tag in _TERMS)
        if len(path) > _MOST_NESTING:
            raise ValueError(f"its elements are nested deeper than the limit of {_MOST_NESTING}")
        if n_terms > _MOST_TERMS:
            raise ValueError(f"a formula has more than the limit of {_MOST_TERMS:,} terms")
        if len(path) == 1:  # A package that is not required cannot change the core's mathematics.
            stated = {m[1]: v for k, v in attributes.items() if (m := _PACKAGE.search(k))}
            optional.update(package for package, v in stated.items() if v in ("false", "0"))
        elif not {"annotation", "notes"} & set(path):
            for package in _packages_used(name, attributes) - optional:
                raise ValueError(
                    f"its {tag} needs the SBML package {package}, which is not supported"
                )

    parser.StartDoctypeDeclHandler = refuse_entities
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from None


def _packages_used(name: str, attributes: dict[str, str]) -> set[str]:
    """Those whose element or attribute this is, unless it leaves the mathematics alone."""
    if element := _PACKAGE.search(name):
        return set() if element[2] in _HARMLESS.get(element[1], ()) else {element[1]}
    symbol = re.search(r"sbml/symbols/(\w+)/", attributes.get("definitionURL", ""))
    return {match[1] for match in (*map(_PACKAGE.search, attributes), symbol) if match}


def _check_document(document: Any, path: Path) -> list[str]:
    remarks = []
    losing = libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY
    for error in map(document.getError, range(document.getNumErrors())):
        of_package = (
            error.getPackage() not in ("core", "") or error.getErrorId() in _UNKNOWN_PACKAGE
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not of_package:
            said = f"line {error.getLine()}: {error.getShortMessage()}"
            if (
                error.isFatal()
                or error.getCategory() in losing
                or error.getErrorId() in _UNRECOGNISED
            ):
                raise ValueError(f"it is not valid SBML ({said})")
            remarks.append(
                f"{path.name} is not valid SBML ({said}). Check that it was read as meant."
            )
    if document.getModel() is None:
        raise ValueError("it holds no SBML model")
    if document.getLevel() < 2:
        raise ValueError("SBML level 1 is not supported")
    if document.getModel().getNumConstraints():
        remarks.append(
            f"The constraints in {path.name} are not enforced. Check the fit against them."
        )
    return remarks[-2:]


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.network = Network()
        self.convert = Converter(model.getListOfFunctionDefinitions())
        self._values()
        self._reactions()
        self._rules()
        self._events()

    def _math(self, element: Any, **options: Any) -> Formula | None:
        """Level 3 version 2 allows an element with no formula, which then has no effect."""
        has_math = element is not None and element.isSetMath()
        return self.convert(element.getMath(), **options) if has_math else None

    def _define(self, name: str, value: Formula | None) -> None:
        if name in self.network.initial:
            raise ValueError(f'the ID "{name}" is used twice')
        self.network.initial[name] = value or leaf("missing", name)

    def _values(self) -> None:
        for parameter in self.model.getListOfParameters():
            self._define(
                parameter.getId(), number(parameter.getValue()) if parameter.isSetValue() else None
            )
        for place in self.model.getListOfCompartments():
            self._define(place.getId(), number(place.getSize()) if place.isSetSize() else ONE)
        for species in self.model.getListOfSpecies():
            if (place := self.model.getCompartment(species.getCompartment())) is None:
                raise ValueError(f'the species "{species.getId()}" is in no known compartment')
            is_amount = (
                species.getHasOnlySubstanceUnits() or place.getSpatialDimensionsAsDouble() == 0
            )
            size = leaf("id", place.getId())
            value = None
            if species.isSetInitialAmount():
                value = call(
                    "divide", number(species.getInitialAmount()), ONE if is_amount else size
                )
            elif species.isSetInitialConcentration():
                value = call(
                    "times", number(species.getInitialConcentration()), size if is_amount else ONE
                )
            self._define(species.getId(), value)
            self.network.species[species.getId()] = None if is_amount else place.getId()

    def _reactions(self) -> None:
        terms: dict[str, list[Formula]] = {}
        for reaction in self.model.getListOfReactions():
            name = reaction.getId() or f"reaction {len(self.network.reactions)}"
            law = reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise ValueError(f'fast reactions are not supported, and "{name}" is one')
            if law is None or not law.isSetMath():
                raise ValueError(f'the reaction "{name}" has no kinetic law')
            local = {}
            for own in map(law.getParameter, range(law.getNumParameters())):
                local[own.getId()] = leaf("id", full := f"{name}.{own.getId()}")
                self._define(full, number(own.getValue()) if own.isSetValue() else None)
            self.network.reactions[name] = self.convert(law.getMath(), local)
            for sign, members in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for member in members:
                    count = call("times", number(sign), self._stoichiometry(member))
                    terms.setdefault(member.getSpecies(), []).append(
                        call("times", count, leaf("id", name))
                    )
        for name, own in terms.items():
            if (species := self.model.getSpecies(name)) is None:
                raise ValueError(f'a reaction uses "{name}", which is not a species')
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            if not (species.getBoundaryCondition() or species.getConstant()):
                total = call("plus", *own)
                self.network.production[name] = call(
                    "times", leaf("id", factor) if factor else ONE, total
                )

    def _stoichiometry(self, member: Any) -> Formula:
        formula = self._math(member.getStoichiometryMath())
        count = member.getStoichiometry() / member.getDenominator()
        value = formula or number(count if count == count else 1)  # NaN if it is not set.
        if not member.isSetId():
            return value
        if formula:
            self.network.rules[member.getId()] = formula
        else:
            self._define(member.getId(), value)
        return leaf("id", member.getId())

    def _rules(self) -> None:
        network = self.network
        for assignment in self.model.getListOfInitialAssignments():
            if formula := self._math(assignment):
                network.initial[self._target(assignment.getSymbol())] = formula
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise ValueError("algebraic rules are not supported")
            if formula := self._math(rule):
                name = self._target(rule.getVariable())
                if name in network.rates or name in network.production:
                    raise ValueError(
                        f'"{name}" has a rule, and another rule or a reaction changes it too'
                    )
                if rule.isRate():
                    network.rates[name] = formula
                else:
                    network.rules[name] = formula
                    del network.initial[name]

    def _events(self) -> None:
        for event in self.model.getListOfEvents():
            for part, kind in (
                (event.getDelay(), "event delays"),
                (event.getPriority(), "event priorities"),
            ):
                given = self._math(part)
                if given and not (given is formulas.ZERO and kind == "event delays"):
                    raise ValueError(
                        f'{kind} are not supported, and the event "{event.getId()}" has one'
                    )
            if condition := self._math(trigger := event.getTrigger()):
                new = {a.getVariable(): self._math(a) for a in event.getListOfEventAssignments()}
                level_3 = self.model.getLevel() > 2
                self.network.events.append(
                    SBMLEvent(
                        condition,
                        {self._target(name): value for name, value in new.items() if value},
                        at_start=level_3 and not trigger.getInitialValue(),
                        values_from_trigger=event.getUseValuesFromTriggerTime(),
                        persistent=not level_3 or trigger.getPersistent(),
                    )
                )

    def _target(self, name: str) -> str:
        if name not in self.network.initial:
            raise ValueError(f'it assigns to "{name}", which is not defined, or is set by a rule')
        return name
