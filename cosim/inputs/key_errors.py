"""Says what is wrong with a key of a scenario, in the words of its file."""

from collections.abc import Mapping
from typing import Any

from cosim.base.names import did_you_mean
from cosim.inputs.schema import Homes, SettingsGroup, WhileCold

Key = tuple[str | int, ...]  # such as ("cold_load", "group", 0, "file")


def dotted(key: Key) -> str:
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in key).lstrip(".")


def describe(problem: Any, data: Mapping[str, Any], keys: list[str]) -> str:
    where = problem["loc"]
    key = dotted(where)
    given = data["candidate"][where[1]] if where[:1] == ("candidate",) and where[1:] else None
    if isinstance(given, dict) and given.get("name"):
        key = key.replace(f"[{where[1] + 1}]", f' "{given["name"]}"', 1).replace('".', '": ', 1)
    if problem["type"] == "extra_forbidden":
        return f"{key}: unknown key.{_suggest_key(where, keys)}"
    if problem["type"] == "missing":
        return f"{key}: this key is required."
    if problem["type"] == "float_type" and len(where) > 1 and isinstance(problem["input"], dict):
        return f'{key}: put the name in quotes, as in "Load.hospital" = 10.'
    if problem["type"] == "tuple_type":
        shape = (
            f"written [[{key}]]"
            if where[-1] in ("generator", "group", "candidate", "measured", "trip", "indicator")
            else "a list of names"
        )
        return f"{key}: should be {shape}."
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    instead = "" if isinstance(problem["input"], dict | list) else f", not {problem['input']!r}"
    return f"{key}: {cause}{instead}." if key else f"{cause}."


def _suggest_key(where: tuple[Any, ...], keys: list[str]) -> str:
    if inner := {"homes": Homes, "while_cold": WhileCold}.get(where[-2] if where[1:] else ""):
        return f" It takes {', '.join(inner.model_fields)}."  # type: ignore[attr-defined]
    if where[:2] == ("protection", "group"):
        return f" It takes {', '.join(SettingsGroup.model_fields)}."
    table = f"{where[0]}." if len(where) > 1 else ""
    homes = [key for key in keys if key.rpartition(".")[2] == where[-1]]
    if homes:
        home = homes[0].rpartition(".")[0]
        return f" It belongs {f'under [{home}]' if home else 'above the first table'}."
    nearby = {key.removeprefix(table).partition(".")[0] for key in keys if key.startswith(table)}
    return did_you_mean(where[-1], sorted(nearby))
