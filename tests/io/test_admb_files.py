import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

from lobster_jax import InputError, admb
from lobster_jax.io import admb as files

SCHEMA = {"n": int, "table": ("n", 2), "rest": (lambda values: values["n"] - 1,), "M": float}
DAT = "# sizes\r\n2#rows\r\n1 2\r\n3\r\n4 5e-001 .3\r\n"


def test_admbs_own_files_are_read(validation):
    stem = validation / "admb/catage"
    par, std, cor, rep = (
        getattr(admb, f"read_{kind}")(f"{stem}.{kind}") for kind in ("par", "std", "cor", "rep")
    )
    data = admb.read_dat(
        f"{stem}.dat", {"y": int, "a": int, "catch": ("y", "a"), "effort": ("y",), "M": float}
    )
    assert par[1:] == (38, 330.404, 8.74062e-05) and [x.size for x in par.values.values()] == [
        1,
        1,
        6,
        18,
        12,
    ]
    assert_allclose(std["value"][:38], np.concatenate(list(par.values.values())), rtol=5e-5)
    assert std.equals(cor.table) and std.iloc[-1].tolist() == ["pred_B", 1674.7, 900.07]
    assert cor.log_determinant == 180.424 and cor.correlation[1, 3] == cor.correlation[3, 1] == 0.541
    assert_equal(rep["Observed numbers in catch"], data["catch"])
    assert len(rep) == 4 and data["M"] == 0.3 and data["effort"][-1] == 11.854


@pytest.mark.parametrize("ending", ["", "999\r\n\x1a"])
def test_a_dat_file_is_a_stream_of_tokens(tmp_path, ending):
    (tmp_path / "a.dat").write_text(DAT + ending)
    assert_equal(
        admb.read_dat(tmp_path / "a.dat", SCHEMA),
        {"n": 2, "table": [[1, 2], [3, 4]], "rest": [0.5], "M": 0.3},
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" .3", "", "too few.*'M'"),
        (" .3", " 999", "closing 999"),
        (".3", ".3 7", "line 5: has 1 values more"),
        ("2#", "2.5#", "whole number"),
        ("4", "4,", "'4,' is not"),
    ],
)
def test_a_dat_file_that_does_not_fit_its_schema_is_refused(tmp_path, old, new, message):
    (tmp_path / "a.dat").write_text(DAT.replace(old, new))
    with pytest.raises(InputError, match=message):
        admb.read_dat(tmp_path / "a.dat", SCHEMA)


def test_a_report_may_be_labelled_in_any_way_and_ragged(tmp_path):
    (tmp_path / "a.rep").write_text("#B\n1 2\nRagged rows:\n1\n2 3\nf = 1.#INF\nB\n7\n")
    assert_equal(
        admb.read_rep(tmp_path / "a.rep"),
        {"B": [1, 2], "Ragged rows": [[1], [2, 3]], "f": np.inf, "B (2)": 7},
    )


@given(st.lists(st.floats(-1e200, 1e200, allow_subnormal=False), min_size=2, max_size=8))
def test_written_files_read_back(tmp_path_factory, numbers):
    stem, x = tmp_path_factory.mktemp("admb") / "a", np.array(numbers)
    table = pd.DataFrame({"name": "v", "value": x, "std_error": abs(x)})
    correlation = (-0.9) ** abs(np.arange(len(x))[:, None] - np.arange(len(x)))
    files.write_par(stem, files.Par({"a": np.asarray(x[0]), "b c": np.stack([x, x])}, 3, -1.5, 1e-5))
    assert_equal(admb.read_par(stem), ({"a": x[:1], "b_c": np.tile(x, 2)}, 3, -1.5, 1e-5))
    files.write_std(stem, table)
    pd.testing.assert_frame_equal(admb.read_std(stem), table, rtol=1e-4)
    files.write_cor(stem, files.Cor(table, correlation, 2.5))
    assert_allclose(admb.read_cor(stem).correlation, correlation, atol=5e-5)
    files.write_psv(stem, np.stack([x, -x]))
    stem.write_bytes(stem.read_bytes() + b"cut short")
    assert_equal(admb.read_psv(stem), [x, -x])


PIECES = [
    "# Number of parameters = 1 Objective function value = 2 Maximum gradient component = 3\n",
    (" The logarithm of the determinant of the hessian = "
    "1\n"), "index name value std.dev\n", "# a:\n", "1 a 1 1",
    *["1", "2", "-1", "1e999", "nan", "999", "1.#QNAN", "99999999999", "#", "=", " ", " ", "\n", "\0"],
]  # fmt: skip


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=12).map("".join))
def test_any_text_gives_a_result_or_an_error_that_names_the_file(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(text.encode())
    readers = [getattr(admb, f"read_{kind}") for kind in ("par", "std", "cor", "rep", "psv")]
    for read in (*readers, lambda path: admb.read_dat(path, SCHEMA)):
        try:
            assert len(read(path))
        except InputError as error:
            assert str(error).startswith(str(path))
