"""Small random networks, each from one seed, for the property tests."""

import random
import re
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from conftest import save_study
from hypothesis import strategies as st
from models import circuit, line, load, regulator, switch, tie


@dataclass
class Random:
    """Every name starts with "x_", so that all of them can be changed."""

    lines: list
    faulted: list
    generators: list

    @property
    def model(self):
        return circuit(*self.lines, pu=1.02)

    def save(self, folder, **keys):
        faults = [f"Bus.{bus}" for bus in self.faulted]
        return save_study(
            Path(folder), self.model, faults=faults, generator=self.generators, **keys
        )

    def disguised(self, dice):
        names = sorted(set(re.findall(r"x_\w+", f"{self.lines} {self.generators}")))
        new = dict(
            zip(names, (f"x_{n}" for n in dice.sample(range(9999), len(names))), strict=True)
        )

        def rename(text):
            return re.sub(r"x_\w+", lambda found: new[found[0]], text)

        units = [
            unit | {key: rename(unit[key]) for key in ("name", "bus")} for unit in self.generators
        ]
        lines = dice.sample(self.lines, len(self.lines))
        return Random(list(map(rename, lines)), list(map(rename, self.faulted)), units)


def network(seed):
    dice, more, lines, ends = random.Random(seed), random.Random(seed + 1), [], []
    for feeder, zones in enumerate(
        dice.choice([(3, 2), (4, 2), (3, 3), (3, 2, 1), (3, 2, 2), (4, 1, 1)])
    ):
        own = []
        for zone in range(zones):
            name = f"x_{feeder}{zone}"
            above = dice.choice(own[-2:]) if own else "source"
            lines.append(switch(f"{name}sw", above, start := f"{name}a"))
            if zone and dice.random() < 0.2:
                lines.append(regulator(f"{name}reg", start, start := f"{name}r"))
            amps = (zones - zone) * 30 + dice.uniform(10, 70)  # enough before the fault
            lines.append(line(name, start, end := f"{name}b", dice.uniform(0.3, 3), amps))
            for phase in dice.sample((1, 2, 3), dice.choice((2, 3, 3))):
                kw, model = dice.randint(40, 190), f"model={more.choice((1, 1, 2, 5))}"
                lines.append(load(f"{name}p{phase}", f"{end}.{phase}", kw, 0.95, more=model))
            if more.random() < 0.25:
                size = "kva={0} pmpp={0}".format(more.randint(100, 500))
                lines.append(f"New PVSystem.{name}pv bus1={end} kv=12.47 {size}")
            if dice.random() < 0.3:
                lines.append(load(f"{name}d", end, dice.randint(50, 250), 0.9, more="conn=delta"))
            own.append(end)
        ends += own
    across = [pair for pair in combinations(ends[1:], 2) if pair[0][2] != pair[1][2]]
    pairs = {*dice.sample(across, dice.randint(1, 3)), *dice.sample([*combinations(ends, 2)], 1)}
    lines += [tie(f"x_tie{number}", *pair) for number, pair in enumerate(sorted(pairs))]
    faulted = list({ends[dice.choice((0, 0, 0, 1))]: 0, dice.choice([ends[0]] * 15 + ends): 0})
    faulted += [end for end in ends[2:] if more.random() < 0.08 and end not in faulted]
    kw = dice.randint(300, 1500)
    units = [{"name": "x_unit", "bus": dice.choice(ends[1:]), "kw": kw, "kvar": kw / 2}]
    return Random(lines, faulted, units if dice.random() < 0.4 else [])


networks = st.integers(0, 10**9).map(network)
