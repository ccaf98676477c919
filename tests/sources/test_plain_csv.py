"""The blocks that the compiled loop splits, against the same file read as text."""

import csv
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from bigms.job.schema import Csv
from bigms.runtime import kernels
from bigms.runtime.errors import InputError
from bigms.sources import csv as text_csv
from bigms.sources import fields, plain_csv, profiles
from bigms.sources.profiles import profile_files, profile_text
from bigms.sources.source import Source
from tests.helpers import DESIGN, assert_same, synthetic

ODD = [
    *("", " ", "NA", ".", "nan", "inf", "007", "+5", "-0", " 5", "5 ", "1.0", "1.10", "1e3", "0.5"),
    *('"5"', '""', '"1,5"', '"a""b"', 'a"b', '"a"b', ' "a"', '"a', '"a\nb"', "a\rb", "Zürich"),
    *("true", "1_000", "0x1F", "9007199254740993", "99999999999999999999", "\ufeff1", "1,2", "\0"),
]


@pytest.fixture(autouse=True)
def in_blocks(monkeypatch):
    monkeypatch.setattr(profiles, "FEWEST_COMPILED_BYTES", 0)


def read(paths, role, profiler):
    try:
        source = Source.open("data.source", paths, Csv())
        table = source.select(dict.fromkeys(source.columns, role), {}, profiler)
        pieces = (piece for part in table.parts for piece in part.split(70))
        frames = [rows for piece in pieces for rows in table.reader.batches(piece, 50)]
        return pl.concat(frames).collect(), table.warnings, table.parts
    except InputError as error:
        return None, str(error), []


def as_text(requests):
    return list(map(profile_text, requests))


def lines(n=260):
    return [[str(k), f"{k / 8}", "ab"[k % 2], "NA" if k % 5 else "3"] for k in range(n)]


@settings(max_examples=80)
@example(
    changes=[],
    extra=None,
    newline="\n",
    end="\n",
    separator=",",
    role="value",
    block_bytes=330,
    has_sibling=False,
)
@given(
    st.lists(st.tuples(st.integers(190, 259), st.integers(0, 3), st.sampled_from(ODD)), max_size=2),
    st.sampled_from(
        [None, None, None, [], [""] * 4, ['""'] * 4, ["1"] * 3, ["Total", "1", "", "2"]]
    ),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "\n", "\n\n"]),
    st.sampled_from(",;\t"),
    st.sampled_from(["value", "id", "carried"]),
    st.sampled_from([330, 1 << 20]),
    st.booleans(),
)
def test_blocks_give_what_the_text_gives(
    work, monkeypatch, changes, extra, newline, end, separator, role, block_bytes, has_sibling
):
    monkeypatch.setattr(plain_csv, "BLOCK_BYTES", block_bytes)
    rows = lines()
    for row, column, value in changes:
        rows[row][column] = value
    if extra is not None:
        rows.insert(260 if "Total" in extra else 230, extra)
    header = ["n", "w", "g", "m"]
    text = newline.join(map(separator.join, [header, *rows])) + end.replace("\n", newline)
    paths = [work.write("a.csv", text)]
    if has_sibling:
        paths.append(work.write("b.csv", "\n".join(map(",".join, [header, *lines(20)]))))
    found, warnings, parts = read(paths, role, profile_files)
    expected, expected_warnings, _ = read(paths, role, as_text)
    assert warnings == expected_warnings
    assert (found is None) == (expected is None)
    if expected is not None:
        assert expected.height > 200
        assert_frame_equal(found, expected, check_exact=True)
    if not changes and extra is None:
        assert parts[0].blocks
        assert ("n" in parts[0].numbers) == (role != "carried")


def test_only_lines_that_any_reader_splits_alike_count_as_plain(monkeypatch):
    # Uncompiled, an index out of range raises.
    monkeypatch.setattr(fields, "split_lines", fields.split_lines.__wrapped__)
    dialect = text_csv.Dialect("", Csv(), ",", ("a", "b"), 0, 1, None, ())
    random, n_plain = np.random.default_rng(0), 0
    for _ in range(3000):
        line = "".join(random.choice([*'a1-,"'], random.integers(7)))
        name = random.choice(["a", "b"])
        content = f"\nx,x\n{line}\n".encode()
        if parsed := plain_csv.parse_lines(content, dialect, {str(name): pl.String()}):
            [record] = csv.reader([line], strict=True)
            assert len(record) == 2
            assert any(record)
            assert parsed.rows[name].to_list() == ["x", record["ab".index(name)] or None]
            n_plain += 1
    assert n_plain > 200


@pytest.mark.parametrize("steps_taken", [np.inf, -1e12], ids=["compiled", "interpreted"])
def test_integers_of_any_length_read_as_python_reads_them(steps_taken, monkeypatch):
    monkeypatch.setattr(kernels, "_steps_taken", steps_taken)
    dialect = text_csv.Dialect("", Csv(), ",", ("a", "b", "c"), 0, 1, None, ())
    random, n_read = np.random.default_rng(0), 0
    for _ in range(1500):
        # The characters next to the digits, and one of two bytes, must not pass for digits.
        marks = [*"0123456789" * 5, *"-/:é"]
        a, b, c = ("".join(random.choice(marks, random.integers(1, 11))) for _ in range(3))
        types = dict.fromkeys("abc", pl.Int32())
        rows, failed = plain_csv.parse_lines(f"\n{a},{b},{c}\n".encode(), dialect, types)
        for name, text in zip("abc", (a, b, c), strict=True):
            assert (name in failed) == (not re.fullmatch("-?[0-9]{1,9}", text))
            assert name in failed or rows[name].item() == int(text)
            n_read += name not in failed
    assert n_read > 2000


@pytest.mark.parametrize("most_kept", [0, 1 << 29])
def test_a_run_parses_each_block_once_if_it_can_keep_them(most_kept, work, monkeypatch):
    rows = synthetic()
    expected = work.run(rows, **DESIGN)
    monkeypatch.setattr(plain_csv, "BLOCK_BYTES", 15_000)
    monkeypatch.setattr(plain_csv, "MOST_KEPT_BYTES", most_kept)
    monkeypatch.setattr(text_csv, "read_text", None)
    parse, sizes = plain_csv.parse_lines, []
    monkeypatch.setattr(plain_csv, "parse_lines", lambda *a: sizes.append(len(a[0])) or parse(*a))
    source = work.write("s.csv", rows, quote_style="non_numeric")
    assert_same(work.run(source, **DESIGN), expected)
    times = np.sum(sizes) / (work.folder / "s.csv").stat().st_size
    assert times == pytest.approx(1 if most_kept else 2, abs=0.01)
    assert_same(work.run(source, **DESIGN | {"weight": "w * 1"}), expected)
