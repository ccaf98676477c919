import gzip
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bigms.job.load import load_job
from bigms.job.schema import Csv
from bigms.pipeline.run import run_job
from bigms.runtime.errors import InputError
from bigms.sources import csv
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source
from tests.helpers import DESIGN, Result, assert_same, synthetic

CLEAN = 'x,g,w,y\n1,Zürich,1234.5,0\n2,"a, b",0.25,1\n3,c,,1\n4,c,3000,0\n'
GERMAN = "x;g;w;y\n1;Zürich;1234,5;0\n2;a, b;0,25;1\n3;c;;1\n4;c;3000;0\n"
ROWS = pl.DataFrame(
    {
        "x": [1, 2, 3, 4],
        "g": ["Zürich", "a, b", "c", "c"],
        "w": [1234.5, 0.25, None, 3000],
        "y": [0, 1, 1, 0],
    }
)


def read(path, role="value", **options):
    source = Source.open("data.source", [path], Csv(**options))
    table = source.select(dict.fromkeys(source.columns, role), {}, profile_files)
    batches = (rows for part in table.parts for rows in table.reader.batches(part.whole(), 1000))
    return pl.concat(batches).collect(), "\n".join(table.warnings)


SAVINGS = {
    "bom": ("\ufeff" + CLEAN, ""),
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "accents apart": (CLEAN.replace("ü", "u\u0308"), ""),
    "ctrl-z": (CLEAN + "\x1a", ""),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), ""),
    "spaces": (CLEAN.replace(",", " , ").replace("a ,  b", "a, b"), ""),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n\n,,,\n,\n \n"), ""),
    "NA": (CLEAN.replace(",,", ",NA,"), ""),
    "dot": (GERMAN.replace(";;", ";.;"), ""),
    "decimal commas": (GERMAN, ""),
    "sep line": ("sep=;\r\n" + GERMAN, ""),
    "header ends in separator": (GERMAN.replace("y\n", "y;\n"), ""),
    "utf-16 tabs": (GERMAN.replace(";", "\t").encode("utf-16"), ""),
    "thousands points": (GERMAN.replace("1234", "1.234").replace("3000", "3.000"), ""),
    "thousands spaces": (GERMAN.replace("1234", "1\u202f234"), ""),
    "thousands commas": (CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'), ""),
    "quoted commas": (CLEAN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'), "'1234,5'"),
    "latin-1": (GERMAN.encode("latin-1"), "Windows-1252: line 2 has 'Zürich'"),
    "title": ("Wave 3,,,\n,,,\n" + CLEAN, "data.csv.skip_lines = 2"),
    "title with commas": ("Bern, May 3, 2020\nYear;2020\n" + GERMAN, "skip_lines = 2"),
    "group names": ("Person,,Design,\n" + CLEAN, "skip_lines = 1"),
    "footer": (CLEAN + "\nSource: a survey, 2020\nAll rights reserved\n", "2 lines of notes"),
    "padded footer": (CLEAN + "Provisional figures,,,\n", "line 6: 'Provisional"),
    "row count": (CLEAN + "(4 rows)\n", "line 6"),
    "total": (CLEAN + "Total,,4234.75,2\n", "line 6: 'Total"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("block_bytes", [16, 1 << 20])
def test_a_file_saved_another_way_has_the_same_rows(saving, block_bytes, work, monkeypatch):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", block_bytes)
    content, warning = SAVINGS[saving]
    rows, warnings = read(work.write("s.CSV", content))
    assert_frame_equal(rows, ROWS)
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "5,c", "line 6: '5,c' has 2 fields"),
        ("g,x,y\nNew York,1,0\nNew Yo", "line 3: 'New Yo' has 1 field"),
        (CLEAN.replace("3,c", "\nPart two\n3,c"), "line 5: 'Part two'"),
        ("x,w,y\n1,1,5,0\n2,2,5,1\n", "line 2: '1,1,5,0' has 4 fields"),
        ('x,g\n1,a\n2,"b\n3,c\n', "line 3: a quote opens"),
        ('x,g\n1,"a\n2,b\n3,"c"\n', "line 2: a quote opens"),
        ("x,g,x,y\n1,a,1,0\n", "two columns named 'x'"),
        ("x;w\n1;1.234\n2;17\n", "'1.234', whose mark"),
        ("x\tw\n1\t1,234\n", "data.csv.decimal"),
        ('x,w\n1,"1,234"\n', "'1,234', whose mark"),
        ("x;w\n1;1,5\n2;2.5\n", "both '2.5' and '1,5'"),
        ("x,g\n1,NA\n2,ZA\n", 'add g = ["NA"] to data.missing'),
        ("x,g\n1,a\n2,Москва\n".encode("cp1251"), "line 3: the text is neither"),
        (CLEAN.encode() + "5,é,1,1\n".encode("latin-1"), "data.csv.encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
        (CLEAN.encode("utf-16-le"), "utf-16-le"),
        (b"PK\x03\x04sheet", "workbook"),
    ],
)
def test_an_unclear_file_is_refused(content, cause, work):
    path = work.write("s.csv", content)
    with pytest.raises(InputError) as caught:
        read(path)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x;w\n1;1.234\n", {"decimal": "."}, [1.234]),
        ("x;w\n1;1.234\n", {"decimal": ","}, [1234]),
        ("x;w\n1;1.234\n", {"thousands": "."}, [1234]),
        ("x;w\n1;1,234\n", {"thousands": ","}, [1234]),
        ("x;w\n1;1'234.5\n", {"thousands": "'"}, [1234.5]),
        ("x;w\n1;1 234\n", {"thousands": "'"}, ["1 234"]),
        ('x,w\n1,"1,2"\n', {"decimal": "."}, ["1,2"]),
        ("x w\n1 2\n", {"separator": " "}, [2]),
        ("a,b\nx,w\n1,2\n", {"skip_lines": 1}, [2]),
        ("x,w\n1,Москва\n".encode("cp1251"), {"encoding": "windows-1251"}, ["Москва"]),
        ("\ufeffw\né\n", {"encoding": "latin-1"}, ["é"]),
        ("x,w\n1,1.234\n", {}, [1.234]),
        ("w\n1,5\n2,5\n", {}, [1.5, 2.5]),
        (",w\n0,7\n", {}, [7]),
        ("x,w\n1,7,\n2,8,\n", {}, [7, 8]),
        ("x,w\n1,7\n2,\n", {}, [7, None]),
        ("g,w\nTotal,7\nMen,8\nTotal,9\n", {}, [7, 8, 9]),
    ],
)
def test_what_options_or_the_file_settle_needs_no_warning(content, options, values, work):
    rows, warnings = read(work.write("s.csv", content), **options)
    assert (repr(rows["w"].to_list()), warnings) == (repr(values), "")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ",", "thousands": ","},
        {"encoding": "hex"},
        {"separator": '"'},
        {"skip_lines": 9},
    ],
)
def test_impossible_options_are_named(options, work):
    with pytest.raises(InputError, match=f"data.csv.{next(iter(options))}"):
        read(work.write("s.csv", CLEAN), **options)


def test_other_columns_settle_a_mark_but_say_so(work):
    rows, warnings = read(work.write("s.csv", "v;w\n0,5;1.234\n"))
    assert rows.row(0) == (0.5, 1234)
    assert "'1.234', read with ','" in warnings


def test_an_unclear_number_that_is_only_carried_stays_as_written(work):
    assert read(work.write("s.csv", "x;w\n1;1.230\n"), "carried")[0].row(0) == (1, "1.230")


def test_what_comes_late_in_a_file_counts(work, monkeypatch):
    for name, size in (("_BLOCK_BYTES", 500), ("_HEAD_BYTES", 500), ("_TAIL_BYTES", 100)):
        monkeypatch.setattr(csv, name, size)
    start = "g;w\n" + '"two\nlines; ""quoted""";1.000\n' * 300 + '5 ft 10";2\n'
    rows, warnings = read(work.write("s.csv", (start + "é;0,5\n").encode("latin-1")))
    assert rows["w"].to_list() == [1000] * 300 + [2, 0.5]
    assert rows["g"].unique().sort().to_list() == ['5 ft 10"', 'two\nlines; "quoted"', "é"]
    assert "line 603 has 'é'" in warnings
    with pytest.raises(InputError, match="line 2: a quote opens"):
        read(work.write("s.csv", 'w;g\n1;"a\n2;"b\n' + "3;c\n" * 300))
    with pytest.raises(InputError, match="line 603: 'a;1;1'"):
        read(work.write("s.csv", start + "a;1;1\n" + "a;1\n" * 300))


def test_each_file_has_its_own_notation_and_its_guesses_are_remembered(work):
    rows = synthetic(n=600)
    work.write("data/a.csv", rows[:300])
    german = rows[300:].write_csv(separator=";", decimal_comma=True)
    work.write("data/b.csv", f"Welle 2\n{german}Quelle: Amt\n")
    expected = work.run(rows, **DESIGN)
    for scanned in (600, 0):
        result = work.run(str(work.folder / "data"), **DESIGN)
        assert_same(result, expected)
        assert result.manifest["checkpoint"]["scanned_rows"] == scanned
        assert "'Welle 2'" in result.warnings
        assert "'Quelle: Amt'" in result.warnings


def test_other_options_are_not_served_from_the_checkpoint(work):
    # The column is Float64 under both, so only the options tell the two runs apart.
    path = work.write("s.csv", "x;y\n1.500;0\n2e0;1\n")
    for decimal, cells in ((".", [1.5, 2]), (",", [2, 1500])):
        assert work.run(path, csv={"decimal": decimal}).cells["x"].to_list() == cells


def test_targets_have_options_of_their_own(work):
    rows, path = synthetic(n=300), work.write("t.txt", "x\n1,250\n")
    assert "targets.csv.decimal" in work.refusal(rows, targets=path)
    job = work.job(rows, targets=path)
    targets = job.targets.model_copy(update={"csv": Csv(decimal=",")})
    run_job(job.model_copy(update={"targets": targets}))
    assert Result(work.out).targets["x"].to_list() == [1.25]


def test_text_files_are_data_only_when_named(work):
    work.write("data/a.csv", CLEAN)
    notes = work.write("data/b.TXT", CLEAN)
    rows, warnings = read(str(work.folder / "data"))
    assert (rows.height, notes in warnings) == (4, True)
    assert_frame_equal(read(notes)[0], ROWS)


def test_stray_text_among_decimal_commas_is_the_value_named(work):
    assert "'refused'" in work.refusal(work.write("s.csv", "x;y\n1,5;0\nrefused;1\n"))


JOB = '[data]\nsource = "s.csv"\noutcome = "g = \'ü\'"\n[model]\nindex = "x"\nbox = [-1.5, 2]\n'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"x"', "\u201cx\u201d", "straight quotes"),
        ('"x"', "x", "in quotes"),
        (" = [", "\u00a0= [", "unusual space"),
        ("s.csv", "C:\\Users\\s.csv", "backslash"),
        ("-1.5", "\u22121.5", "minus"),
        ("ü", "u\u0308", "data.outcome"),
    ],
)
def test_a_job_retyped_in_a_word_processor_is_told_the_cause(old, new, cause, work):
    with pytest.raises(InputError, match=cause):
        load_job(Path(work.write("j.toml", JOB.replace(old, new))))


def test_a_job_may_have_any_line_ends(work):
    jobs = [load_job(Path(work.write("j.toml", JOB.replace("\n", end)))) for end in ("\n", "\r")]
    assert jobs[0] == jobs[1]
