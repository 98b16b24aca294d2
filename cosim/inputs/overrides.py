"""Keys that are given for one run, as with --set: their values, and where each goes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from cosim.base.errors import InputError
from cosim.inputs.schema import for_every_element


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML where it parses, else a bare word or list."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]"):  # the shell ate the quotes
            return [item.strip() for item in text[1:-1].split(",")]
        return text


def parse_values(text: str) -> list[Any]:
    """Values with commas between them. A list in brackets is one value."""
    return [parse_value(item) for item in re.findall(r"""(?:\[[^\]]*\]|"[^"]*"|[^,])+""", text)]


def assign(data: dict[str, Any], key: str, value: Any, file: Path, known: list[str]) -> None:
    """Sets a dotted key in a scenario's data. `known` has every key of the schema."""
    table, _, rest = key.strip().partition(".")
    holder = data.get(table, {}) if rest else data
    if value is None and key in known and isinstance(holder, dict):
        holder.pop(rest or table, None)
    elif not rest:
        data[table] = value
    elif table in ("generator", "candidate"):
        name, _, field = rest.rpartition(".")
        units = [u for u in data.get(table, ()) if str(u.get("name")).lower() == name.lower()]
        if not units:
            raise InputError(f"{file.name}: {key}: no such {table}. Write {table}.NAME.KEY.")
        units[0][field] = value
    elif table == "trip":
        if len(data.get(table, ())) != 1:
            raise InputError(f"{file.name}: {key}: it needs exactly one trip. Give --tripped.")
        data[table] = [{**data[table][0], rest: value}]
    elif table in ("cold_load", "protection") and (
        found := re.fullmatch(r"group[.\[](\d+)\]?\.([\w.]+)", rest)
    ):
        groups = data[table].get("group", ()) if isinstance(data.get(table), dict) else ()
        if not 1 <= int(found[1]) <= len(groups):
            raise InputError(f"{file.name}: {key}: no such group. They count from 1.")
        group = {table: groups[int(found[1]) - 1]}
        assign(group, f"{table}.{found[2]}", value, file, known)
    elif table == "measured" and (found := re.fullmatch(r"(.+)\.(kw|amps)", rest)):
        element, others = found[1].strip("\"'"), data.get(table, ())
        kept = [each for each in others if str(each.get("element")).lower() != element.lower()]
        data[table] = [*kept, {"element": element, found[2]: value}]
    elif table == "measured":
        raise InputError(f"{file.name}: {key}: write measured.ELEMENT.kw or measured.ELEMENT.amps.")
    elif (
        table in ("reliability", "repair", "storm", "switching", "limits", "cold_load")
        and "." in rest
        and isinstance(data.setdefault(table, {}), dict)
    ):
        field, _, pattern = rest.partition(".")
        data[table][field] = for_every_element(data[table].get(field, {}))
        data[table][field][pattern.strip("\"'")] = value
    elif isinstance(data.setdefault(table, {}), dict):
        data[table][rest.strip("\"'")] = value
    else:
        raise InputError(f'{file.name}: {key}: "{table}" is not a table.')
