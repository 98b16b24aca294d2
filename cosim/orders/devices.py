"""Finds the element that a row of an order means."""

import re
from collections import defaultdict

from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, folded, has_wildcard, listing, select
from cosim.inputs.steps import NORMAL_GROUP, Action
from cosim.network.outage import Outage
from cosim.orders.grammar import OTHER_KINDS, SWITCH_KINDS
from cosim.orders.times import read_number

_WITH_A_KIND = {
    kind: [
        re.compile(rf"(?i)(the )?({words})( no\.?| #)?[ :-]+#?(?P<name>\S+)"),
        re.compile(rf"(?i)(the )?(?P<name>\S+)[ ,-]+\(?({words})\)?"),
    ]
    for kind, words in {"Line": SWITCH_KINDS, **OTHER_KINDS}.items()
}


class Devices:
    def __init__(self, outage: Outage) -> None:
        self.network, self.model_name = (network := outage.network), outage.scenario.network.name
        operable = [*network.switches, *network.generators, *network.regulators]
        operable += [*network.capacitors, *network.load_index]
        self._operable, self.groups = set(operable), outage.rules.groups
        self._names = list(dict.fromkeys([*operable, *network.branches, *network.disabled_lines]))
        self._by_spelling = defaultdict(list)
        for name in self._names:
            for spelling in (name, name.partition(".")[2]):
                self._by_spelling[folded(spelling)].append(name)
        for device in (each for each in network.protectors if each.opens in network.switches):
            self._by_spelling[folded(device.name)].append(device.opens)
        self._by_letters = defaultdict(list)
        switched = {network.loads[i].name for at in outage.rules.load_switches.values() for i in at}
        for name in operable:
            if name in switched or not (name in network.sources or name in network.load_index):
                for spelling in (name, name.partition(".")[2]):
                    self._by_letters[_bare(spelling)].append(name)

    def fitting(self, written: str) -> list[str]:
        """By its name alone, or with the kind of device before or after that."""
        if fits := self._spelt(written):
            return fits
        for kind, forms in _WITH_A_KIND.items():
            for found in filter(None, (form.fullmatch(written.strip()) for form in forms)):
                if fits := [n for n in self._spelt(found["name"]) if n.startswith(f"{kind}.")]:
                    return fits
        return []

    def with_groups(self, written: str) -> list[str]:
        """The relays and reclosers that have groups, by their own names or their switches'."""
        own = select(self.groups, [written, f"*.{written}"]) if not has_wildcard(written) else []
        opening = (d.name for d in self.network.protectors if d.opens in self.fitting(written))
        return own or [name for name in opening if name in self.groups]

    def resolve_group(self, written: str, group: str, where: str) -> tuple[str, str]:
        """The device and its group, as the scenario spells them."""
        if len(fits := self.with_groups(written)) != 1:
            cause = f"could be {listing(fits)}" if fits else "has no [[protection.group]]"
            raise InputError(f'{where}: element: "{written}" {cause}.')
        names = [NORMAL_GROUP, *self.groups[fits[0]]]
        if not (found := [name for name in names if folded(name) == folded(group)]):
            instead = f', not "{group}"' * bool(group)
            raise InputError(f"{where}: group: should be one of {listing(names, 10)}{instead}.")
        return fits[0], found[0]

    def tap_position(self, name: str, written: object, where: str) -> int:
        regulator = self.network.regulators[name]
        position = None if written in (None, "") else read_number(written, where, "position")
        if position not in range(regulator.lowest, regulator.highest + 1):
            allowed = f"a whole number from {regulator.lowest} to {regulator.highest}"
            raise InputError(f"{where}: position: {name} needs {allowed}.")
        return int(position or 0)

    def phases_of(self, name: str) -> frozenset[int]:
        network = self.network
        if name in network.switches:
            return network.switches[name].phases
        load = network.loads[network.load_index[name]] if name in network.load_index else None
        found = load or network.branches.get(name) or network.capacitors.get(name)
        return frozenset(network.node_phases[found.nodes].tolist() if found else (1, 2, 3)) - {0}

    def _spelt(self, written: str) -> list[str]:
        """A name without its class means a switch before it means a plain line."""
        word = written.strip()
        fits = self._by_spelling.get(folded(word), [])
        fits = fits or self._by_spelling.get(folded(word := word.strip("'\"")), [])
        exact = [n for n in fits if word.lower() in (n.lower(), n.partition(".")[2].lower())]
        fits = exact or fits
        return [name for name in fits if name in self._operable] or fits

    def named_in(self, sentence: str) -> list[str]:
        """The words of an instruction, after its verb, that are the names of elements."""
        words = (word.strip(".,;:()") for word in re.split(r"\s+", sentence)[1:])
        return [word for word in words if word and self._spelt(word)]

    def operable_in(self, text: str) -> set[str]:
        """The devices that a remark names. A plain word or number may be a name by chance."""
        words = re.findall(r"[\w.#-]*\w", text)
        meant = (word for word in words if not re.fullmatch(r"[\d.-]+|[A-Z]?[a-z]*", word))
        last = words[-1:] if len(words) <= 3 and not re.search(r"(?i)\b(the|a)\s", text) else []
        spelt = {_bare(word) for word in (*meant, *(w for w in last if not w.isdigit()))}
        return {name for word in spelt for name in self._by_letters.get(word, ())}

    def resolve(self, written: str, action: Action, where: str) -> str:
        regulators, fits = self.network.regulators, self.fitting(written)
        if action in ("open", "close"):  # of a transformer, its own breaker or fuse is meant
            own = self.network.terminal_switches
            fits = [line for line, branch in own.items() if branch in fits] or fits
        fits = [
            name for name in fits if (name in regulators) == (action in ("tap", "auto"))
        ] or fits
        if len(fits) > 1:
            cause = f'"{written}" could be {listing(fits)}. Name its class.'
            raise InputError(f"{where}: element: {cause}")
        if not fits:
            hint = did_you_mean(written, self._names)
            raise InputError(
                f'{where}: element: no element "{written}" in {self.model_name}.{hint}'
            )
        if action == "auto":
            if fits[0] not in (*regulators, *self.network.capacitors):
                raise InputError(f"{where}: action: {fits[0]} is not a regulator or a capacitor.")
        elif (action == "tap") != (fits[0] in regulators):
            cause = "is not a regulator" if action == "tap" else 'takes only the action "tap"'
            raise InputError(f"{where}: action: {fits[0]} {cause}.")
        return fits[0]


def _bare(name: str) -> str:
    """So that CB-A is taken for cb_a."""
    return re.sub(r"[\W_]", "", folded(name))
