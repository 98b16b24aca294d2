"""With --json, standard output holds one JSON object and nothing else."""

import json
import os
import sys
from typing import Any, TextIO

_reserved: list[TextIO] = []


def reserve_stdout() -> None:
    """Whatever else is printed from now on, such as a solver's banner, goes to standard error."""
    sys.stdout.flush()
    _reserved.append(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)


def print_json(summary: Any) -> None:
    print(json.dumps(summary), file=_reserved[0] if _reserved else sys.stdout, flush=True)
