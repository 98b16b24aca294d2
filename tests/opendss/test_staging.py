"""Lines and long lists of numbers, as a model's files may have them."""

import numpy as np
import pytest

from cosim.opendss.files import points
from cosim.opendss.files.staging import stage_model


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers_with_any_line_end(tmp_path, end):
    lines = "New Circuit.c", "", "! a form feed \f ends no line", "New Load.l bus1=sourcebus"
    (master := tmp_path / "master.dss").write_bytes(end.join(lines).encode())
    (passage,) = stage_model(master, [], "commands").passages
    assert passage.numbers == [1, 4]


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (points.from_a_list, " 0.1, -2e-3\t+.5 "),
        (points.from_a_column, "0.1\r\n-2e-3\r\n+.5\r\n"),
    ],
)
def test_plain_numbers_are_converted_exactly(read, text):
    assert np.frombuffer(read(text, 3)).tolist() == [0.1, -0.002, 0.5]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["", " ", "1 2", "1 2 3 4", "1 2-3 4", "1 2 1e999", "1,,2,3"])
def test_any_other_list_is_left_to_the_engine(text):
    assert points.from_a_list(text, 3) is None
