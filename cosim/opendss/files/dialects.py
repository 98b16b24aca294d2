"""Other versions of OpenDSS, put into the words of this engine.

The lists are the difference between this engine's properties and those of EPRI's OpenDSS 11, and
those of the inverter models that OpenDSS had before 2020.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

from cosim.base.names import listing
from cosim.opendss.files import conductors
from cosim.opendss.files.language import (
    Parameter,
    by_name,
    is_yes,
    items,
    named,
    spelt_out,
    vocabulary,
)


def _pairs(text: str) -> dict[str, str]:
    return {name: value for name, _, value in (pair.partition("=") for pair in text.split())}


_INVERTER = "kvarlimit=kvarmax kvarlimitneg=kvarmaxabs %pminkvarlimit=%pminkvarmax"
RENAMED = {
    "relay": _pairs("""
        phcurve=phasecurve oc_gndcurve=groundcurve phpickup=phasetrip oc_gndpickup=groundtrip
        oc_tdgnd=tdground phinst=phaseinst oc_gndinst=groundinst resettime=reset
        definitetimedelay=delay mechanicaldelay=breakertime
        voltage_ovcurve=overvoltcurve voltage_uvcurve=undervoltcurve
        generic_variable=variable generic_overtrip=overtrip generic_undertrip=undertrip
    """),
    "recloser": _pairs("""
        phfastcurve=phasefast phslowcurve=phasedelayed gndfastcurve=groundfast
        gndslowcurve=grounddelayed phinst=phaseinst gndinst=groundinst resettime=reset
        mechanicaldelay=delay tdgndfast=tdgrfast tdphslow=tdphdelayed tdgndslow=tdgrdelayed
    """),
    "pvsystem": _pairs(f"pctpmpp=%pmpp {_INVERTER}"),
    "storage": _pairs(f"pctkwrated=%kwrated {_INVERTER}"),
}
_RATINGS = "singlephtrip singlephlockout lock ratedcurrent interruptingrating"
# They change no power flow.
INERT = {
    "relay": _RATINGS.split(),
    "recloser": f"{_RATINGS} eventlog debugtrace".split(),
    "fuse": ["interruptingrating"],
    "swtcontrol": ["ratedcurrent"],
    "transformer": ["bhpoints", "bhcurrent", "bhflux"],
    "autotrans": ["bhpoints", "bhcurrent", "bhflux"],
    "line": ["heightunit"],
    "loadshape": ["mode"],
    "generator": ["rneut", "xneut"],
    "sensor": ["action"],
}
# This engine lacks them. Each has its default, at which nothing is lost.
LACKING = {
    "line": _pairs("epsrmedium=1 heightoffset=0"),
    "cndata": _pairs("semiconlayer=yes"),
    "storagecontroller": _pairs("pftarget pfband %ratekvar %participation vardispatch=no"),
}
# These take more than another name. The methods of `Translator` say what.
_PICKUPS = _pairs("""
    phfastpickup=phasetrip phslowpickup=phasetrip gndfastpickup=groundtrip gndslowpickup=groundtrip
""")
_IDLING = _pairs("idle=no idleforward=no fwdthreshold=100")  # refused but at these defaults
IDLE_BAND_VOLTS = 1000  # a regulator with this band never moves
_REMEMBERED = "nconds", "nphases", "reversible", "cogen", "revband", "revdelay", *conductors.CABLES
_CONVERTED = {
    "recloser": list(_PICKUPS),
    "fuse": ["curvemultiplier"],
    "regcontrol": ["idlereverse", *_IDLING],
    "invcontrol": ["vv_refreactivepower"],
    "line": ["conductors"],
    "linegeometry": ["conductors"],
    "linespacing": list(conductors.EQUIVALENT_SPACING),
}
# They give or control power, and this engine has no such class. An FMonitor drives only a Generic5.
LEFT_OUT = {"generic5": "Generic5", "fmonitor": "FMonitor", "pycontrol": "pyControl"}
# EPRI's own, for its viewer, its maps and its parallel solver.
COMMANDS = tuple(
    _pairs("""
    tear_circuit fncspublish helicspublish aggregateprofiles usermanual check4updates
    firstobj nextobj countobj activeobj classmembers
""")
)
OPTIONS = tuple(
    _pairs("""
    opendssviewer dssvinstalled coverage num_subcircuits adiakoptics linkbranches usemylinkbranches
    gisinstalled giscoords giscolor gisthickness ignoregenqlimits ncimqgain pypath iternumber
    ctrliternumber integrationflag allowforms allowprogressbar
""")
)
_MAY_BE_NONE = re.compile(r".*curve\d?|growth|(phase|ground)(fast|delayed)")
_UNSET_PICKUP = 1


@cache
def foreign_names(kind: str) -> tuple[str, ...]:
    return tuple(
        name for table in (RENAMED, INERT, LACKING, _CONVERTED) for name in table.get(kind, ())
    )


@cache
def may_need_translation(kind: str) -> re.Pattern[str]:
    """A quick test that matches every line with a foreign or unsafe property, and a few more."""
    starts = "|".join(sorted({re.escape(name[:3]) for name in (*foreign_names(kind), "spectrum")}))
    foreign = rf"""(?<![^\s,"'])(?:{starts})\w*["']?\s*="""
    return re.compile(rf"{foreign}|growth\W+none|windings\W+0|windings\s*=\W*-", re.IGNORECASE)


class Translator:
    def __init__(self) -> None:
        self._stated: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
        self._lost: dict[str, dict[str, None]] = defaultdict(dict)  # elements, by what they lose

    def warnings(self) -> Iterator[str]:
        yield from (f"{what}: {listing(names)}." for what, names in self._lost.items())

    def refusals(self) -> Iterator[str]:
        """Once all lines are read, since a later one may have mended what an earlier one said."""
        for (kind, name), stated in self._stated.items():
            if kind in LEFT_OUT and kind != "fmonitor" and is_yes(stated["enabled"]):
                element = f"{LEFT_OUT[kind]}.{name}"
                advice = f'To plan without it, set commands = ["Disable {element}"]'
                yield f"cosim cannot model {element}. {advice}."
            turns = any(is_yes(stated.get(field, "no")) for field in ("reversible", "cogen"))
            for field, default in _IDLING.items() if turns else ():
                if not _is_same(stated.get(field, default), default):
                    mending = f'commands = ["Edit RegControl.{name} {field}={default}"]'
                    advice = f"To plan without it, set {mending}"
                    yield f"cosim cannot model the {field} of RegControl.{name}. {advice}."

    def leave_out(self, kind: str, name: str, enabled: str | None) -> None:
        """Keeps track of whether such an element is in service. The name "*" means all of them."""
        known = [own for other, own in self._stated if other == kind]
        for each in known if name in ("*", ".*") else [name.lower()]:
            stated = self._stated[kind, each]
            stated["enabled"] = enabled or stated.get("enabled", "yes")

    def translate(self, kind: str, name: str, given: Iterable[Parameter]) -> Iterator[Parameter]:
        """The properties of one line, each under its full name in this engine."""
        known, stated = vocabulary().properties[kind], self._stated[kind, name.lower()]
        element = f"{kind.capitalize()}.{name.lower()}"
        for each in by_name((_spelt_out(kind, each) for each in given), known, "property"):
            if each.name == "like":
                stated |= self._stated.get((kind, each.value.lower()), {})
            if kind == "linegeometry" and each.name == "wires":
                conductors.check_wires(element, each, stated)
            if each.name in LACKING.get(kind, ()):
                if not _is_same(each.value, LACKING[kind][each.name]):
                    self._lost[f"Read without {each.name}, which cosim lacks"][element] = None
            elif each.name in _CONVERTED.get(kind, ()):
                stated[each.name] = each.value
                yield from self._converted(kind, element, each, stated)
            elif not (_is_inert(kind, each) or _is_overruled(each, stated)):
                stated |= {each.name: each.value} if each.name in _REMEMBERED else {}
                yield each
        if kind == "linespacing":
            yield from conductors.coordinates(stated)
        if "idlereverse" in stated:  # it turns at once, so that no tap moves before it has
            idles = is_yes(stated["idlereverse"])
            yield named("revband", str(IDLE_BAND_VOLTS) if idles else stated.get("revband", "3"))
            yield named("revdelay", "0" if idles else stated.get("revdelay", "60"))

    def _converted(
        self, kind: str, element: str, given: Parameter, stated: dict[str, str]
    ) -> Iterator[Parameter]:
        if kind == "fuse":
            yield given._replace(name="ratedcurrent")
        elif (
            kind == "recloser"
        ):  # this engine has one pickup for both curves: the lower trips first
            setting = _PICKUPS[given.name]
            both = (text for name, text in stated.items() if _PICKUPS.get(name) == setting)
            own = [text for text in both if _number(text) != _UNSET_PICKUP] or [given.value]
            yield named(setting, min(own, key=_number))
        elif kind == "invcontrol":  # such as VARMAX_WATTS
            yield named("refreactivepower", given.value.partition("_")[0])
        elif kind == "linespacing":
            if conductors.is_equivalent(stated):
                self._lost["Given coordinates that have its equivalent spacing"][element] = None
        elif kind != "regcontrol":
            yield from conductors.by_kind(kind, items(given.value))


def _spelt_out(kind: str, given: Parameter) -> Parameter:
    """An abbreviation means this engine's own property, if there is one."""
    name, foreign = given.name.lower(), foreign_names(kind)
    if name not in foreign and spelt_out(name, vocabulary().properties[kind]):
        return given
    name = spelt_out(name, foreign) or given.name
    return given._replace(name=RENAMED.get(kind, {}).get(name, name))


def _is_inert(kind: str, given: Parameter) -> bool:
    names_nothing = given.value.lower() == "none" and _MAY_BE_NONE.fullmatch(given.name)
    return bool(given.name == "spectrum" or given.name in INERT.get(kind, ()) or names_nothing)


def _is_overruled(given: Parameter, stated: dict[str, str]) -> bool:
    """Beside a CurveMultiplier, a fuse's RatedCurrent is a mere label."""
    return given.name == "ratedcurrent" and "curvemultiplier" in stated


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("inf")  # the engine knows what to say of it


def _is_same(value: str, default: str) -> bool:
    if default in ("yes", "no"):
        return is_yes(value) == (default == "yes")
    return bool(default) and _number(value) == float(default)
