"""Small OpenDSS models, written a line at a time."""

from pathlib import Path

RIVERSIDE = Path(__file__).resolve().parents[1] / "dss_models" / "riverside"


def circuit(*lines, kv=12.47, pu=1.0, bases="12.47", after=""):
    head = f"Clear\nNew Circuit.test bus1=source basekv={kv} pu={pu} mvasc3=1e5 mvasc1=1e5"
    tail = f"Set VoltageBases=[{bases}]\nCalcVoltageBases\n{after}\nSolve\n"
    return "\n".join([head, *lines, tail])


def line(name, one, other, km=1.0, amps=400, r=0.3, x=0.4, phases=3, more=""):
    ohms = f"r1={r} x1={x} r0={2 * r} x0={3 * x} c1=0 c0=0 length={km} units=km"
    ends = f"phases={phases} bus1={one} bus2={other}"
    return f"New Line.{name} {ends} {ohms} normamps={amps} emergamps={amps} {more}"


def switch(name, one, other, phases=3):
    ohms = "r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0"
    return f"New Line.{name} phases={phases} bus1={one} bus2={other} switch=yes {ohms}"


def tie(name, one, other, phases=3):
    return f"{switch(name, one, other, phases)}\nOpen Line.{name} 1"


def load(name, bus, kw, pf=1.0, kv=None, more=""):
    single = bus.count(".") == 1
    where = f"bus1={bus} phases={1 if single else 3} kv={kv or (7.2 if single else 12.47)}"
    return f"New Load.{name} {where} kw={kw} pf={pf} vmaxpu=1.2 {more}"


def regulator(name, one, other, volts=122, more=""):
    return (
        f"New Transformer.{name} phases=3 buses=[{one} {other}] kvs=[12.47 12.47] "
        "kvas=[10000 10000] xhl=0.05 %loadloss=0.01\n"
        f"New RegControl.{name} transformer={name} winding=2 vreg={volts} band=2 ptratio=60 {more}"
    )


def two_feeders(*more, near=300, far=200, km=1.0, amps=400, pf=1.0, tied=None, **options):
    """source - a1 =fault= a2 / a3 / a4, and source - b1 - b2, with a tie from b2 to a4."""
    return circuit(
        switch("breaker_a", "source", "a1"),
        line("fault", "a1", "a2"),
        switch("sw_a3", "a2", "a3"),
        switch("sw_a4", "a3", "a4"),
        load("near", "a3", near, pf) if near else "",
        load("far", "a4", far, pf) if far else "",
        switch("breaker_b", "source", "b1"),
        line("backup", "b1", "b2", km, amps),
        load("neighbour", "b2", 100),
        tie("tie", "b2", "a4") if tied is None else tied,
        *more,
        **options,
    )


FAULT = {"faults": ["Line.fault"]}
WARM = FAULT | {"cold_load": {"peak": 1}}
# A hold of 10 minutes after any outage, and then a decay of 0.1 a minute: easy to work by hand.
QUICK_TO_COOL = FAULT | {"cold_load": {"hold_minutes": 10}}
BEFORE_ISOLATION = {"isolate_first": False}


def amps_for(kw):
    """The current of a balanced load at unity power factor and 12.47 kV."""
    return kw / 12.47 / 3**0.5


def riverside():
    text = (RIVERSIDE / "master.dss").read_text()
    return text.replace("coordinates.csv", f'"{RIVERSIDE / "coordinates.csv"}"')


def operations(result):
    return [(s.action, s.element.partition(".")[2]) for s in result.steps if s.purpose != "trip"]


def cuts(plan):
    return [cut for each in plan.rounds for cut in each.cuts]


def steps_of(text):
    """From "1 open sw_a3; 2 close tie". A name without a class is a line's."""
    rows = (row.split() for row in text.split(";") if row.strip())
    return [
        {
            "minute": float(minute),
            "action": action,
            "element": name if "." in name else f"Line.{name}",
        }
        | ({"position": int(more[0])} if more else {})
        for minute, action, name, *more in rows
    ]
