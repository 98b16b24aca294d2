"""Whether a relay, recloser, fuse or SwtControl leaves its switch open.

Models say so in many ways, most of which this engine loses or cannot bear: `Action` on a Fuse
corrupts its memory. So each is taken off its line, and given to the engine in the one safe form
once the device is complete.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from cosim.base.names import listing
from cosim.opendss.files.language import BadLineError, Parameter, is_yes, items

CLASSES = frozenset({"relay", "recloser", "fuse", "swtcontrol"})
_MOST_POLES = 6  # of a fuse; the engine ignores those that it does not have
_Poles = tuple[bool, ...]  # whether each is open


@dataclass
class _StatedPosition:
    state: _Poles = ()
    normal: _Poles = ()  # to which a reset, or a change of mode, returns it
    locked: bool = False
    is_told: bool = True  # whether the engine has been given this state and normal


class SwitchStates:
    def __init__(self) -> None:
        self._said: dict[tuple[str, str], _StatedPosition] = {}
        self._due: dict[
            str, tuple[str, _StatedPosition]
        ] = {}  # by the start of the command that sets it
        self._ignored: dict[str, None] = {}

    def warnings(self) -> Iterator[str]:
        if names := listing(self._ignored):
            yield f"Locked before it is told to switch, so it stays as it was: {names}."

    def refusals(self) -> Iterator[str]:
        """Of the devices but fuses, this engine opens all poles or none."""
        for (kind, name), said in self._said.items():
            if kind != "fuse" and len(set(said.state)) > 1:
                yield (
                    f"cosim cannot model {_label(kind, name)}, which is open on only some phases. "
                    "Open all of them or none, or give each phase a line of its own."
                )

    def clear(self) -> None:
        self._said.clear()
        self._due.clear()

    def take(
        self, kind: str, name: str, command: str, given: Iterable[Parameter]
    ) -> Iterator[Parameter]:
        """Yields the other properties. `command` is the start of one that edits the device."""
        said = self._said.setdefault((kind, name.lower()), _StatedPosition())
        for each in given:
            if each.name == "like" and (other := self._said.get((kind, each.value.lower()))):
                said = self._said[kind, name.lower()] = replace(other, is_told=False)
                yield each
            elif each.name in ("state", "action") and said.locked:
                if any(_poles(each)) != any(said.state):
                    self._ignored[_label(kind, name)] = None
            elif each.name in ("state", "action"):
                said.state, said.is_told = _poles(each), False
                said.normal = said.normal or said.state
            elif each.name == "normal":
                said.normal, said.is_told = _poles(each), False
            elif each.name == "lock":
                said.locked = is_yes(each.value)
            elif each.name == "reset" and kind == "swtcontrol":
                if is_yes(each.value):
                    said.state, said.locked, said.is_told = said.normal, False, False
            else:
                yield each
                continue
            self._due[command] = kind, said

    def commands(self) -> list[str]:
        """For the devices that have changed since the last call."""
        due, self._due = self._due, {}
        settings = {command: _settings(kind, said) for command, (kind, said) in due.items()}
        for _, said in due.values():
            said.is_told = True
        return [f"{command} {text}" for command, text in settings.items() if text]


def _label(kind: str, name: str) -> str:
    return f"{'SwtControl' if kind == 'swtcontrol' else kind.capitalize()}.{name.lower()}"


def _settings(kind: str, said: _StatedPosition) -> str:
    def written(poles: _Poles) -> str:
        if kind != "fuse":
            return "open" if any(poles) else "close"
        poles = poles * _MOST_POLES if len(poles) == 1 else poles
        return f"[{' '.join('open' if pole else 'close' for pole in poles)}]"

    # A SwtControl that is only said to be normally open opens in this engine's first solve.
    state = said.state or (said.normal if kind == "swtcontrol" else ())
    both = {} if said.is_told else {"normal": said.normal, "state": state}
    parts = [f"{name}={written(poles)}" for name, poles in both.items() if poles]
    if kind == "swtcontrol":
        parts = ["lock=no", *parts, *["lock=yes"] * said.locked]
    return " ".join(parts)


def _poles(given: Parameter) -> _Poles:
    words = [word.lower() for word in items(given.value)]
    if not words or not all(word.startswith(("o", "t", "c")) for word in words):
        raise BadLineError(f'{given.name} should be open or closed, not "{given.value}".')
    return tuple(not word.startswith("c") for word in words[:_MOST_POLES])
