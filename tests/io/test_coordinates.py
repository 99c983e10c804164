import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorsketch as ts
from tensorsketch.io._opening import open_field
from tensorsketch.io._readers.request import ReadOptions
from tests.support import peak_bytes

TEXT = "1 1 2 2.5\n3 2 1 -4\n1 1 2 1e-1\n2 4 2 7\n"
ROWS = [line.split() for line in TEXT.splitlines()]
DENSE = np.zeros((3, 4, 2))
DENSE[[0, 2, 1], [0, 1, 3], [1, 0, 1]] = 2.6, -4, 7
VARIANTS = {
    "plain": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "cr": TEXT.replace("\n", "\r").strip().encode(),
    "tabs": TEXT.replace(" ", "\t").encode(),
    "commas": ("i,j,k,value\n" + TEXT.replace(" ", ", ")).encode(),
    "spreadsheet": ('"i";"j";"k";"v"\n' + TEXT.replace(" ", ";").replace(".", ",")).encode(),
    "comments": ("# caf\xe9\n% more\n\n" + TEXT.replace("\n", " # 9 9\n \n")).encode("latin-1"),
    "sptensor": f"sptensor\n3\n3 4 2\n4\n{TEXT}".encode(),
    "extended": f"3 4\n3 4 2\n{TEXT}".encode(),
    "pandas": (",a,b,c,v\n" + "".join(f"{n},{','.join(r)}\n" for n, r in enumerate(ROWS))).encode(),
    "savetxt": "".join(" ".join(f"{float(w):.18e}" for w in r) + "\n" for r in ROWS).encode(),
    "value first": (
        "Value|i|j|k\n" + "".join("|".join([r[3], *r[:3]]) + "\n" for r in ROWS)
    ).encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
}


def dense(content, **options):
    Path("data.tns").write_bytes(content)
    with open_field("data.tns", ReadOptions(**options)) as source:
        return source.read(0, slice(None))


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_writing_it(name):
    np.testing.assert_allclose(dense(VARIANTS[name]), DENSE)


def test_the_base_is_found_or_given_and_reported(run):
    assert dense(TEXT.encode(), index_base=0).shape == (4, 5, 3)
    assert dense(TEXT.encode(), shape=(5, 5, 5)).shape == (5, 5, 5)
    assert dense(f"{TEXT}1 1 0 1\n".encode()).shape == (4, 5, 3)
    assert "index base  0" in run("compress data.tns -o out.npz --rank 2").out


@pytest.mark.parametrize(
    "line",
    [
        "1 2 3",
        "1 2 x 4",
        "1 2.5 1 4",
        "1 -2 1 4",
        "1 1 1 inf",
        "1 1 1 1 1",
        f"1 1 {2**64} 1",
        "9 1 1 1",
    ],
)
@pytest.mark.parametrize("before", [1, 30_000])
@pytest.mark.thorough
def test_a_bad_line_is_named(line, before):
    with pytest.raises(ValueError, match=f"line {4 * before + 2}:"):
        dense(f"# title\n{TEXT * before}{line}\n{TEXT}".encode(), shape=(3, 4, 2))


@pytest.mark.parametrize("word", ["", "NA", "nan", "#N/A"])
def test_a_missing_value_is_a_missing_cell(word):
    dense(f"{TEXT.replace(' ', ',')}2,2,2,{word}\n".encode())
    assert np.argwhere(np.isnan(ts.compress("data.tns", rank=2))).tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("number", ["1.234,5", "1 234,5", "1'234.5", "1,234.5"])
def test_thousands_in_any_locale(number):
    assert dense(f"1;1;1;7\n2;1;1;{number}\n".encode()).ravel().tolist() == [7, 1234.5]


def test_an_odd_first_line_is_the_one_blamed():
    with pytest.raises(ValueError, match="line 1:"):
        dense(f"1 1 1 1 5\n{TEXT}".encode())


def test_a_header_shows_that_lines_are_missing():
    with pytest.raises(ValueError, match="4 entries, but its header says 5"):
        dense(f"3 5\n3 4 2\n{TEXT}".encode())


def test_a_line_past_the_limit():
    with pytest.raises(ValueError, match=r"line 1: .* limit"):
        dense(gzip.compress(b"1 " * 10**7))


def test_a_large_tensor_is_never_dense():
    Path("data.tns").write_text("1 1 1 3\n15000 15000 10000 4\n")
    models = []
    assert peak_bytes(lambda: models.append(ts.compress("data.tns", rank=2))) < 100e6
    assert models[0][-1, -1, -1] == pytest.approx(4)


@settings(max_examples=300)
@given(
    place=st.integers(0, len(TEXT) - 1),
    cut=st.integers(0, 3),
    put=st.text("019 .-ex#\n", max_size=2),
)
def test_damage_gives_an_error_or_what_the_text_now_says(place, cut, put):
    text = TEXT[:place] + put + TEXT[place + cut :]
    Path("data.tns").write_text(text)
    try:
        source = open_field("data.tns")
    except ValueError as error:
        assert "data.tns" in str(error)  # noqa: PT017 (either outcome is right)
        return
    rows = [line.partition("#")[0].split() for line in text.splitlines()]
    rows = np.array([row for row in rows if any(c.isdigit() for c in "".join(row))], float)
    indices, values = next(source.entries())
    np.testing.assert_array_equal(np.c_[indices + source.notes["index_base"], values], rows)


@pytest.mark.parametrize(
    ("text", "dims"),
    [
        ('day,site,value,remark\n1,2,0.5,\n2,1,7,"new, 2 sensors"\n2,2,1,3\n', ("day", "site")),
        ("day;site;count;quality\n1;2;0,5;good\n2;1;7;bad\n2;2;1;good\n", ("day", "site")),
        ("day,site,n,Notes\n1,2,0.5,4\n2,1,7,4\n2,2,1,3\n", ("day", "site")),
        ("note,day,site,value\nok,1,2,0.5\n,2,1,7\nok,2,2,1\n", ("day", "site")),
        ("day site value comment\n1 2 0.5\n2 1 7 moved by 3 m\n2 2 1\n", ("day", "site")),
        ("# my small file\n1 2 0.5 ok\n2 1 7 not sure\n2 2 1 ok\n", ("dim_0", "dim_1")),
    ],
)
def test_remarks_are_left_out_and_titles_name_the_axes(text, dims):
    Path("data.tns").write_text(text)
    with pytest.warns(UserWarning, match="has remarks"):
        model = ts.compress("data.tns", tol=1e-6)
    assert model.dims == dims
    np.testing.assert_allclose(model.to_dense(), [[0, 0.5], [7, 1]], atol=1e-6)


def test_a_row_of_units_does_not_hide_the_titles():
    Path("data.csv").write_text("Counts\nvalue,day,site\n(m),(d),-\n5,1,2\n7,2,1\n")
    model = ts.compress("data.csv", tol=1e-6)
    assert model.dims == ("day", "site")
    np.testing.assert_allclose(model.to_dense(), [[0, 5], [7, 0]], atol=1e-6)


def test_words_that_label_an_axis_are_not_taken_for_remarks():
    Path("data.tns").write_text("day,hour,lane,site,value\n1,2,1,north,0.5\n1,2,1,south,7\n")
    with pytest.raises(ValueError, match="line 2"):
        open_field("data.tns")
