import numpy as np
import pytest

from lobster_jax import InputError
from lobster_jax.io.compositions import read_compositions
from lobster_jax.io.tables import read_table

WIDE = "year,20,25\n2001,0,4.5\n2000,1,2\n"


@pytest.mark.parametrize(
    "content",
    [
        WIDE.encode(),
        WIDE.replace("\n", "\r\n").encode("utf-8-sig"),
        WIDE.replace(",", "\t").encode("utf-16"),
        WIDE.replace("\n", ",\n").replace("year", " Year ").encode(),
        ("# pêche\n\n" + WIDE + "2002,,\n").encode("cp1252"),
        b"year,length_cm,numbers\n2001,25,4.5\n2000,25,2\n2000,20,1\n",
    ],
)
def test_ordinary_forms_give_the_same_numbers(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    found = read_compositions(read_table(tmp_path / "table.csv"))
    np.testing.assert_equal(found, ([2000, 2001], [20, 25], [[1, 2], [0, 4.5]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace(",", ";"), "semicolons"),
        (WIDE.replace("4.5", '"4,5"'), "line 2, column '25'"),
        (WIDE.replace("25", "20"), "2 columns called '20'"),
        ("year,length,n\n2000,20,1\n2000,20,3\n", "line 3.*repeated"),
        ("", "needs a first row"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_compositions(read_table(tmp_path / "table.csv"))
