"""R's saved data: files that R itself writes, real fits, the limits, and damage."""

import bz2
import contextlib
import gzip
import lzma
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lobster_jax.core.errors import InputError
from lobster_jax.core.limits import MAX_R_DEPTH
from lobster_jax.io.rdata import is_r_data, read_r_data

FIXTURES = Path(__file__).parents[1] / "fixtures" / "r"
COMPILED = gzip.decompress((FIXTURES / "compiled.rds").read_bytes())
PACKERS = {"none": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}
LIST, NUMERIC, NULL = 19, 14, 254


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folder in which R has run every_kind.R."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("saved")
    subprocess.run(["Rscript", "--vanilla", FIXTURES / "every_kind.R"], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("written") / "fit.rds"


def words(*integers):
    return struct.pack(f">{len(integers)}i", *integers)


def lone_object(content):
    return b"X\n" + words(2, 0x40202, 0x20300) + content


def read(file, content):
    file.write_bytes(content)
    return read_r_data(file)


@pytest.mark.parametrize("suffix", ["rds", "RData"])
@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize("version", [2, 3])
def test_values_are_those_that_r_states(saved, version, packing, suffix):
    path = saved / f"{version}-{packing}.{suffix}"
    objects = read_r_data(path)
    assert is_r_data(path) and list(objects) == ([""] if suffix == "rds" else ["fit", "other"])
    fit = next(iter(objects.values()))
    stated = [line.split("\t") for line in (saved / "stated.tsv").read_text("utf-8").splitlines()]
    assert fit.classes == ("made_up", "list") and fit.get("values").names == [row[0] for row in stated]
    holders = [fit.get("values"), fit.get("chain"), fit.get("unhashed"), fit.get("hashed").get("self")]
    for holder in holders:
        for name, shape, *cells in stated:
            if shape == "text":
                assert holder.get(name).texts() == cells, name
                continue
            numbers = np.array([cell.replace("NA", "nan") for cell in cells], float)
            expected = numbers.reshape([int(size) for size in shape.split()], order="F")
            np.testing.assert_array_equal(holder.get(name).numbers(), expected, name, strict=True)


def test_r_really_wrote_compact_vectors(saved):
    content = (saved / "3-none.rds").read_bytes()
    for name in b"compact_intseq compact_realseq deferred_string wrap_real wrap_integer wrap_string".split():
        assert name in content


@pytest.mark.parametrize("version", [2, 3])
def test_promises_slots_and_attributes(saved, version):
    fit = read_r_data(saved / f"{version}-gzip.rds")[""]
    frame, stock, table = fit.get("frame"), fit.get("stock"), fit.get("table")
    assert frame.get("forced").numbers()[0] == np.pi and frame.get("constant").numbers() == [7]
    assert frame.get("absent") is None and fit.get("nothing") is None and fit.get("unknown") is None
    assert [dot.numbers().item() for dot in frame.get("...").elements()] == [1, 2]
    with pytest.raises(InputError, match=r"should be numbers here.*'unevaluated promise'"):
        frame.get("lazy").numbers()
    with pytest.raises(InputError, match=r"gzip\.rds, byte \d+.*should be a list here.*'function'"):
        fit.get("code").get("compiled").elements()
    assert stock.classes == ("Stock",) and stock.attributes["catch"].numbers().tolist() == [1, 2.5]
    assert table.classes == ("data.frame",) and table.get("gear").numbers().tolist() == [2, 1, 2]
    assert fit.get("values").get("matrix").attributes["dimnames"].elements()[0].texts() == ["a", "b"]


@pytest.mark.parametrize("name", ["ascii.rds", "ascii.RData", "native.rds"])
def test_other_formats_are_known_and_refused_with_a_remedy(saved, name):
    assert is_r_data(saved / name)
    with pytest.raises(InputError, match=rf"{name}.*ascii = FALSE"):
        read_r_data(saved / name)


def test_long_and_deep_objects(saved):
    assert len(read_r_data(saved / "long_chain.rds")[""].elements()) == 30_000
    nested = read_r_data(saved / "nested.rds")[""]
    for _ in range(2000):
        (nested,) = nested.elements()
    assert nested.numbers() == [1]
    with pytest.raises(InputError, match="over the limit of 5,000,000 values"):
        read_r_data(saved / "long_sequence.rds")[""].numbers()


@pytest.mark.parametrize("packing", PACKERS)
def test_what_follows_byte_code_is_read_without_r(file, packing):
    """The values are those in compiled.R."""
    fit = read(file, PACKERS[packing](COMPILED))[""]
    assert fit.classes == ("made_up",) and fit.get("after").names == ["effort", "catch"]
    np.testing.assert_array_equal(fit.get("after").get("catch").numbers(), [[1, 3, 5], [np.nan, 4, 6]])
    assert fit.get("scope").get("map").get("rate").texts() == ["b", "NA", "a"]
    assert fit.get("years").numbers().tolist() == list(range(2001, 2011))
    assert fit.get("sorted").numbers().tolist() == [1, 2, 3]
    assert fit.get("ages").texts() == ["1", "2", "3"] and fit.get("place").texts() == ["Køge"]


def test_real_fits_have_the_answers_in_their_readme(validation):
    folder = validation / "sam_saved"
    rows = [line.split("|")[1:] for line in (folder / "README.md").read_text("utf-8").splitlines()]
    rows = [row for row in rows if len(row) > 6 and row[2].strip().isdigit()]
    assert rows
    for name, _, year, objective, ssb, *_ in rows:
        (path,) = filter(is_r_data, (folder / name.strip(" `")).rglob("*"))
        (fit,) = read_r_data(path).values()
        reported = fit.get("sdrep").get("value")
        assert fit.classes == ("sam",) and fit.get("data").get("years").numbers()[-1] == int(year)
        assert fit.get("opt").get("objective").numbers().item() == pytest.approx(float(objective), abs=1e-6)
        log_ssb = reported.numbers()[np.array(reported.names) == "logssb"]
        assert np.exp(log_ssb[-1]) == pytest.approx(float(ssb), rel=1e-5)


@pytest.mark.parametrize(
    "content", [b"", b"X\n1 2\n", b"year,catch\n", gzip.compress(b"year,catch\n", mtime=0)]
)
def test_other_files_are_not_taken_for_r_data(file, content):
    with pytest.raises(InputError, match="does not start as R's saved data do"):
        read(file, content)
    assert not is_r_data(file) and not is_r_data(file.parent) and not is_r_data(file.with_name("absent"))


def test_nesting_is_limited(file):
    read(file, lone_object(words(LIST, 1) * (MAX_R_DEPTH - 1) + words(NULL)))
    with pytest.raises(InputError, match=r"nesting is over the limit of 10,000 levels.*save only"):
        read(file, lone_object(words(LIST, 1) * MAX_R_DEPTH + words(NULL)))


def test_items_are_limited(file, monkeypatch):
    monkeypatch.setattr("lobster_jax.io.rdata.cursor.MAX_R_ITEMS", 1000)
    assert len(read(file, lone_object(words(LIST, 999) + words(NULL) * 999))[""].elements()) == 999
    with pytest.raises(InputError, match="over the limit of 1,000 items"):
        read(file, lone_object(words(LIST, 1000) + words(NULL) * 1000))


@pytest.mark.parametrize("packing", PACKERS)
def test_the_unpacked_size_is_limited(file, monkeypatch, packing):
    monkeypatch.setattr("lobster_jax.io.rdata.files.MAX_R_BYTES", 1_000_000)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        read(file, PACKERS[packing](lone_object(words(NUMERIC, 125_000) + bytes(1_000_000))))


@pytest.mark.parametrize("kind", [LIST, NUMERIC])
@pytest.mark.parametrize("length", [(2**31 - 1,), (-2,), (-1, 2**20, 0)])
def test_a_length_that_the_file_cannot_hold_is_refused_at_once(file, kind, length):
    with pytest.raises(InputError, match="a length is damaged"):
        read(file, lone_object(words(kind, *length, NULL)))


def ask_for_everything(value, depth=5):
    parts = list(value.attributes.values())
    for ask in (value.numbers, value.texts, lambda: value.classes):
        with contextlib.suppress(InputError):
            ask()
    with contextlib.suppress(InputError):
        parts += value.elements()
    with contextlib.suppress(InputError):
        parts += filter(None, map(value.get, value.names))
    for part in parts if depth else ():
        ask_for_everything(part, depth - 1)


@settings(max_examples=100)
@given(st.sampled_from(list(PACKERS)), st.data())
def test_a_file_that_is_cut_short_is_refused(file, packing, data):
    content = PACKERS[packing](COMPILED)
    with pytest.raises(InputError, match=r"fit\.rds"):
        read(file, content[: data.draw(st.integers(0, len(content) - 1))])


@settings(max_examples=500)
@given(st.sampled_from(["none"] * 5 + list(PACKERS)), st.randoms(use_true_random=True))
def test_changed_bytes_give_values_or_a_refusal(file, packing, random):
    content = bytearray(PACKERS[packing](COMPILED))
    for _ in range(random.randint(1, 3)):
        kind_or_flag = random.choice([*range(26), *range(238, 256)])
        content[random.randrange(len(content))] = random.choice([kind_or_flag, random.randrange(256)])
    with contextlib.suppress(InputError):
        for value in read(file, content).values():
            ask_for_everything(value)
