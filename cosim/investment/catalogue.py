"""A scenario's candidates, checked against its model, and the scenario with any of them built."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, listing, select
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import Candidate
from cosim.network.elements import Network, label_parts
from cosim.network.rules import resolve_rules
from cosim.network.supply import count_all_loops, trace
from cosim.opendss.reading.loading import read_model

Built = frozenset[str]  # candidates, by name


@dataclass(frozen=True)
class Offer:
    """A candidate, under the model's own names."""

    candidate: Candidate
    switches: frozenset[str]  # that it adds, on lines of the model or as new ties
    remote: frozenset[str] = frozenset()
    protective: frozenset[str] = frozenset()
    generator: str = ""
    is_plain: bool = True  # its commands add ties and nothing else, so it shows in a plan's steps
    plant: tuple[str, ...] = ()  # what its commands add or change, in words

    def in_words(self) -> str:
        """As in "a tie from m24 to m34"."""
        candidate = self.candidate
        kinds = {
            "a switch on": candidate.switch,
            "remote control of": candidate.remote,
            "protection on": candidate.protective,
        }
        said = [f"{kind} {listing(names, 2)}" for kind, names in kinds.items() if names]
        if unit := candidate.generator:
            said.append(
                f"a {'battery' if unit.kwh else 'generator'} of {unit.kw:,.0f} kW at {unit.bus}"
            )
        return " and ".join([*self.plant, *said])

    @property
    def devices(self) -> frozenset[str]:
        return self.switches | self.remote | self.protective | {self.generator} - {""}


class Catalogue:
    def __init__(self, scenario: Scenario) -> None:
        if not scenario.candidate:
            raise scenario.error("candidate", "there is none. Add a [[candidate]] for each choice.")
        self.scenario, self.base = scenario, read_model(scenario).network
        self.costs = {each.name: each.cost for each in scenario.candidate}
        self.warnings = list(resolve_rules(self.base, scenario).warnings)
        self._new_elements: dict[str, str] = {}
        added = {each.name: self._equipment(each) for each in scenario.candidate}
        switches = [*self.base.switches, *(name for o in added.values() for name in o.switches)]
        self._operable = list(
            dict.fromkeys(
                [*switches, *(o.generator for o in added.values()), *self.base.generators]
            )
        )
        self.offers = {name: self._with_settings(offer) for name, offer in added.items()}
        self.all = frozenset(self.offers)
        try:
            self.full = read_model(self.built(self.all)).network
        except InputError as error:
            raise scenario.error("candidate", f"together they break the model: {error}") from None

    def built(self, chosen: Iterable[str]) -> Scenario:
        """A setting for a switch that is not built has no effect."""
        chosen, scenario, switching = set(chosen), self.scenario, self.scenario.switching
        offers = [offer for name, offer in self.offers.items() if name in chosen]
        added = sorted({name for offer in offers for name in offer.switches})
        units = [o.candidate.generator for o in offers if o.candidate.generator]
        there = {*self.base.switches, *self.base.generators, *added, *(o.generator for o in offers)}
        changes: dict[str, Any] = {}
        if commands := [command for offer in offers for command in offer.candidate.commands]:
            changes["commands"] = [*scenario.commands, *commands]
        if units:
            units = [*scenario.generator, *units]
            changes["generator"] = [unit.model_dump(exclude_unset=True) for unit in units]
        if remote := {name for offer in offers for name in offer.remote}:
            changes["switching.manual"] = select(sorted(there - remote - {""}), switching.manual)
        if tripping := sorted({name for offer in offers for name in offer.protective} & there):
            own = [] if switching.names_protection else sorted(self.base.protected & there)
            changes["switching.protective"] = [*switching.protective, *own, *tripping]
        if added:
            changes["switching.extra"] = [*switching.extra, *added]
        return scenario.changed(changes, without="candidate")

    def used_by(self, plan: Mapping[str, Any], built: Built) -> Built:
        """Without the others, the same plan would hold."""
        steps = {(step["element"], step["purpose"] == "trip") for step in plan["steps"]}
        tripped, operated = ({name for name, trip in steps if trip is x} for x in (True, False))
        return frozenset(
            name
            for name in built
            if not (offer := self.offers[name]).is_plain
            or offer.protective & tripped
            or offer.switches & (tripped | operated)
            or (offer.remote | {offer.generator}) & operated
        )

    def faults(self, sites: Iterable[str], built: Built) -> dict[str, str]:
        """For each fault of the fully built network, the N-1 fault that it is with these."""
        full, base = self.full, self.base
        there = {*base.switches, *(n for name in built for n in self.offers[name].switches)}
        wires = [s.zones for n, s in full.switches.items() if n not in there and n in base.branches]
        part = label_parts(len(full.zone_buses), *np.array(wires, dtype=int).reshape(-1, 2).T)
        first: dict[int, str] = {}
        for bus in sorted(base.buses.keys() & full.buses.keys()):
            first.setdefault(part[full.zone_of[bus]], f"Bus.{bus}")
        zones = {s: full.zone_of[s[4:]] if s.startswith("Bus.") else full.zone_at(s) for s in sites}
        return {site: site if site in there else first[part[zone]] for site, zone in zones.items()}

    def _error(self, candidate: Candidate, key: str, cause: str) -> InputError:
        return self.scenario.error(f'candidate "{candidate.name}": {key}', cause)

    def _find(
        self, candidate: Candidate, key: str, names: Iterable[str], kind: str
    ) -> frozenset[str]:
        names, patterns = list(names), getattr(candidate, key)
        for pattern in (pattern for pattern in patterns if not select(names, [pattern])):
            cause = f'no {kind} "{pattern}" in {self.scenario.network.name}.'
            raise self._error(candidate, key, cause + did_you_mean(pattern, names))
        return frozenset(select(names, patterns))

    def _equipment(self, candidate: Candidate) -> Offer:
        base, network, unit = self.base, self._read_alone(candidate), candidate.generator
        lines = self._find(candidate, "switch", network.spans, "line")
        if needless := sorted(lines.intersection(base.switches)):
            self.warnings.append(
                str(self._error(candidate, "switch", f"{listing(needless)}: a switch already."))
            )
        new = network.branches.keys() - base.branches.keys()
        generator = f"Generator.{unit.name.lower()}" if unit else ""
        for name in sorted({*new, generator} - {""}):
            if (other := self._new_elements.setdefault(name, candidate.name)) != candidate.name:
                raise self._error(
                    candidate, "name", f'candidate "{other}" adds {name} too. Rename one.'
                )
        ties = {
            name for name in new if name in network.switches and not network.switches[name].closed
        }
        plain = all(_only_defines(command, ties) for command in candidate.commands)
        switches = (lines | network.switches.keys()) - base.switches.keys()
        return Offer(
            candidate,
            frozenset(switches),
            generator=generator,
            is_plain=plain and new == ties,
            plant=tuple(_plant(candidate, base, network, ties)),
        )

    def _with_settings(self, offer: Offer) -> Offer:
        candidate, names = offer.candidate, list(filter(None, self._operable))
        remote, protective = (
            self._find(candidate, k, names, "switch") for k in ("remote", "protective")
        )
        if fused := sorted(n for n in remote if self.base.protected_by.get(n) == "Fuse"):
            raise self._error(candidate, "remote", f"{listing(fused)}: a fuse always needs a crew.")
        if remote and not select(remote, self.scenario.switching.manual):
            cause = f"{listing(sorted(remote))}: not under switching.manual, so remote already."
            self.warnings.append(str(self._error(candidate, "remote", cause)))
        return replace(offer, remote=remote, protective=protective)

    def _read_alone(self, candidate: Candidate) -> Network:
        scenario, base, unit = self.scenario, self.base, candidate.generator
        if not (candidate.commands or unit):
            return base
        units = [each.model_dump() for each in (*scenario.generator, *filter(None, [unit]))]
        changes = {"commands": [*scenario.commands, *candidate.commands], "generator": units}
        key = "commands" if candidate.commands else "generator"
        try:
            network = read_model(scenario.changed(changes)).network
        except InputError as error:
            raise self._error(
                candidate, key, str(error).removeprefix(f"{scenario.file.name}: ")
            ) from None
        if cause := _harm(base, network):
            raise self._error(candidate, key, cause)
        return network


def _plant(candidate: Candidate, base: Network, built: Network, ties: set[str]) -> list[str]:
    said = []
    for name in sorted(built.branches.keys() - base.branches.keys()):
        kind = "tie" if name in ties else name.partition(".")[0].lower()
        ends = built.buses_of(name)
        said.append(f"a {kind} from {ends[0]} to {ends[-1]}")
    for name in sorted(built.capacitors.keys() - base.capacitors.keys()):
        said.append(f"a capacitor at {built.buses_of(name)[0]}")
    if candidate.commands and not said:
        said.append(f'the change "{listing(candidate.commands, 1)}"')
    return said


def _only_defines(command: str, ties: set[str]) -> bool:
    verb, element, *_ = [*command.lower().replace('"', " ").split(), "", ""]
    is_code = verb == "new" and element.startswith("linecode.")
    return verb == "~" or is_code or element in map(str.lower, ties)


def _harm(base: Network, network: Network) -> str:
    """What no one would build, and so must be a slip."""
    live = [trace(each, each.closed_before).live for each in (base, network)]
    for name in sorted(network.spans.keys() - base.spans.keys()):
        ends = network.branches[name].buses
        for bus in (bus for bus in ends if bus not in base.buses):
            if sum(bus in branch.buses for branch in network.branches.values()) == 1:
                return f'{name} ends at "{bus}", which is no bus.{did_you_mean(bus, base.buses)}'
        one, other = (base.buses.get(bus, network.buses[bus]).kv for bus in ends)
        if not np.isclose(one, other, rtol=0.1):
            return f"{name} joins two voltage levels."
    if count_all_loops(network, live[1]) > count_all_loops(base, live[0]):
        return 'it closes a loop. Leave a tie open, as in "Open Line.NAME 1".'
    served = [
        each.load_kw[on[each.load_zones]].sum()
        for each, on in zip((base, network), live, strict=True)
    ]
    return "" if served[1] > served[0] - 0.01 else "it leaves load without supply."
