"""The process that lays out the sheet and the report, while the first one plans."""

import subprocess
import sys

import pytest
from models import FAULT, two_feeders

import cosim

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only there is it started")

PROGRAM = """
import os
from cosim.base.second_process import in_the_second_process, start_a_second_process
start_a_second_process({get_ready})
print(in_the_second_process(os.getpid)() == os.getpid(), flush=True)
start_a_second_process(int)
os._exit(0)  # the output ends only once that unused process has ended too
"""


@pytest.mark.parametrize(("get_ready", "is_done_here"), [("int", False), ("lambda: 1 / 0", True)])
def test_the_work_is_done_there_or_else_here(get_ready, is_done_here):
    command = [sys.executable, "-c", PROGRAM.format(get_ready=get_ready)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert (done.stdout, done.stderr) == (f"{is_done_here}\n", "")


def test_the_command_draws_the_same_figures_as_one_process(study, cli, tmp_path):
    path = study(two_feeders(), **FAULT)
    assert cli("plan", path, "-o", "two", "--figures", "svg").returncode == 0
    cosim.plan(path).save(tmp_path / "one", figures="svg")
    drawn = sorted((tmp_path / "one").glob("*.svg"))
    assert len(drawn) >= 4
    for figure in drawn:
        assert figure.read_bytes() == (tmp_path / "two" / figure.name).read_bytes()
