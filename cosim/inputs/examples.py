"""The bundled scenarios and models, in a checkout or in an installed package."""

import shutil
from pathlib import Path

from cosim.base.errors import InputError
from cosim.base.names import did_you_mean

PREFIX = "example:"
_FOLDERS = ("scenarios", "dss_models")


def _home() -> Path:
    package = Path(__file__).parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent


def list_examples() -> dict[str, str]:
    """Each example's name, with the first line of its file."""
    files = sorted((_home() / "scenarios").glob("*.toml"))
    return {file.stem: file.read_text("utf-8").partition("\n")[0].lstrip("# ") for file in files}


def resolve_example(path: str | Path) -> Path:
    """The file behind "example:NAME"; any other path is returned as it is."""
    if not str(path).startswith(PREFIX):
        return Path(path)
    name, known = str(path).removeprefix(PREFIX).removesuffix(".toml").lower(), list_examples()
    if name not in known:
        hint = did_you_mean(name, known) or ' "cosim examples" lists them.'
        raise InputError(f"{path}: no such example.{hint}")
    return _home() / "scenarios" / f"{name}.toml"


def copy_examples(folder: Path) -> None:
    for name in _FOLDERS:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already. Choose another folder.")
    try:
        for name in _FOLDERS:
            shutil.copytree(_home() / name, folder / name, copy_function=shutil.copyfile)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from None
