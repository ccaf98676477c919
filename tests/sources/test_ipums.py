"""Synthetic IPUMS extracts, and two public ones against the values that ipumspy gives."""

import gzip
import tomllib
from pathlib import Path

import polars as pl
import pytest

from bigms.diagnose.starter import write_starter
from bigms.job.load import load_source
from bigms.runtime.errors import InputError
from bigms.sources import csv, ipums
from tests.helpers import SHARED, needs_shared
from tests.runtime.test_s3 import bucket, environment  # noqa: F401
from tests.sources.test_formats import read, select

# The name, its records, its start, its width, its decimals and its label.
VARIABLES = [
    ("RECTYPE", "H P", 1, 1, 0, "Record type"),
    ("SERIAL", "H P", 2, 11, 0, "Household serial number"),
    ("HHWT", "H", 13, 6, 2, "Household weight"),
    ("CLUSTER", "H", 19, 2, 0, "Household cluster for variance estimation"),
    ("STRATA", "H", 21, 1, 0, "Household strata for variance estimation"),
    ("TOWN", "H", 22, 6, 0, "Town"),
    ("PERNUM", "P", 13, 2, 0, "Person number"),
    ("PERWT", "P", 15, 6, 2, "Person weight"),
    ("INCOME", "P", 21, 5, 0, "Income"),
    ("SEX", "P", 26, 1, 0, "Sex"),
    *((f"REPWTP{i + 1}", "P", 27 + i, 1, 0, f"Person replicate weight {i + 1}") for i in range(8)),
]
NOTES = {
    "SEX": "<catgry><catValu>01</catValu><labl>Male</labl></catgry>",
    "INCOME": "<codInstr>Codes99999 = N.I.U.\nValues can be negative.</codInstr>",
}
PERSONS = [
    {"RECTYPE": "P", "SERIAL": 10**10 + home, "HHWT": (1007 + home) / 100, "CLUSTER": home % 7}
    | {"STRATA": home % 2, "TOWN": ["Köln", "Ulm", None][home % 3], "PERNUM": number}
    | {"PERWT": (115 * number + home) / 100, "INCOME": [-12, 99999, None][number - 1]}
    | {"SEX": 1 + home * number % 2, **{f"REPWTP{i}": (home + i) % 9 for i in range(1, 9)}}
    for home in range(40)
    for number in range(1, home % 4 + 1)
]


def write_extract(work, ending, is_hierarchical, newline="\n"):
    described, records, at = [], [], 1
    for name, kinds, start, width, decimals, label in VARIABLES:
        start, at = start if is_hierarchical else at, at + width
        form = "character" if name in ("RECTYPE", "TOWN") else "numeric"
        described.append(
            f'<var name="{name}" dcml="{decimals}" rectype="{kinds * is_hierarchical}">'
            f'<location StartPos="{start}" EndPos="{start + width - 1}"/><labl>{label}</labl>'
            f'{NOTES.get(name, "")}<varFormat type="{form}"/></var>'
        )
    for person in PERSONS:
        for kind in "HP"[person["PERNUM"] > 1 :] if is_hierarchical else "P":
            names = [v[0] for v in VARIABLES if kind in v[1] or not is_hierarchical]
            records.append({name: person[name] for name in names} | {"RECTYPE": kind})
    if ending.startswith(".csv"):
        text = pl.DataFrame(records, infer_schema_length=None).write_csv()
    else:
        text = "".join(map(fixed_width, records))
    groups = '<recGrp rectype="P" keyvar="SERIAL"/><recGrp rectype="H"/>' * is_hierarchical
    content = text.replace("\n", newline).encode("latin-1")
    work.write(f"in/usa_00001{ending}", gzip.compress(content) if "gz" in ending else content)
    return work.write(
        "in/usa_00001.xml",
        '<codeBook ID="usa.ipums.org" xmlns="ddi:codebook:2_5">'
        f'{groups}<fileType charset="ISO-8859-1"/>{"".join(described)}</codeBook>',
    )


def fixed_width(record):
    fields = []
    for name, _, _, width, decimals, _ in (v for v in VARIABLES if v[0] in record):
        value = record[name]
        is_number = isinstance(value, int | float)
        fields.append(
            f"{round(value * 10**decimals):0{width}}" if is_number else f"{value or '':{width}}"
        )
    return "".join(fields) + "\n"


@pytest.mark.parametrize("is_hierarchical", [False, True])
@pytest.mark.parametrize(
    ("ending", "newline", "block_bytes"),
    [(".dat", "\n", 1 << 20), (".dat", "\r\n", 333), (".dat.gz", "\n", 41), (".csv.gz", "\n", 900)],
)
def test_an_extract_gives_its_persons(
    is_hierarchical, ending, newline, block_bytes, work, monkeypatch
):
    monkeypatch.setattr(ipums, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(csv, "_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(csv, "_TAIL_BYTES", 300)
    codebook = write_extract(work, ending, is_hierarchical, newline)
    assert read(codebook, 25).to_dicts() == PERSONS
    table = select(work.folder / "in")
    assert table.value_labels == {"SEX": {1: "Male"}, "INCOME": {99999: "N.I.U."}}
    assert (table.n_rows, table.warnings) == (len(PERSONS), [])


def test_an_extract_is_read_once_however_it_is_named(work):
    write_extract(work, ".dat", True)
    codebook = Path(write_extract(work, ".dat.gz", True))
    codebook.rename(codebook.with_suffix(".XML"))
    for name in ("usa_00001.dat.gz", "usa_*", "*.xml"):
        assert select(work.folder / "in" / name).n_rows == len(PERSONS)


@pytest.mark.parametrize(
    ("ending", "change", "cause"),
    [
        (".dat", lambda data: data[:-5], "line 90: a record of 30 characters"),
        (".dat", lambda data: data.partition(b"\n")[2], "no household"),
        (".dat", lambda data: data.replace(b"P1", b"P2", 1), "household of another SERIAL"),
        (".dat", lambda data: data.replace(b"-0012", b"-0x12", 1), "INCOME holds '-0x12'"),
        (".dat", lambda data: b"", "data file is absent or empty"),
        (".xml", lambda text: text[:-30], "not a whole IPUMS codebook"),
        (".xml", lambda text: b"<html>", "has no codebook"),
    ],
)
def test_a_damaged_extract_is_refused(ending, change, cause, work):
    path = Path(write_extract(work, ".dat", True)).with_suffix(ending)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        read(work.folder / "in")


@pytest.mark.slow
def test_an_extract_is_read_from_s3(work, bucket):  # noqa: F811
    write_extract(work, ".dat", True)
    bucket.s3.put(str(work.folder / "in"), f"{bucket.url}/in", recursive=True)
    assert read(f"{bucket.url}/in/*.xml").to_dicts() == PERSONS


def test_another_codebook_is_not_served_from_the_checkpoint(work):
    path = Path(write_extract(work, ".dat.gz", False))
    keys = {"outcome": "SEX = 1", "index": "PERNUM", "weight": "PERWT"}
    total = sum(person["PERWT"] for person in PERSONS)
    for factor, reused in ((1, 0), (1, len(PERSONS)), (10, 0)):
        manifest = work.run(str(path), **keys).manifest
        assert manifest["design"]["weight_sum"] == pytest.approx(total * factor)
        assert manifest["checkpoint"]["reused_rows"] == reused
        if reused:
            path.write_text(path.read_text().replace('dcml="2"', 'dcml="1"'))


def test_a_code_for_those_outside_the_universe_is_no_income(work):
    path = write_extract(work, ".dat", True)
    assert "INCOME = [99999]" in work.refusal(path, outcome="INCOME > 0", index="PERNUM")


def test_init_finds_an_extracts_design(work):
    job = work.folder / "job.toml"
    write_starter(load_source(write_extract(work, ".dat.gz", True), []), job)
    text = job.read_text()
    assert text.index('"PERWT": its label') < text.index('"HHWT": it weights households')
    for found in ('"CLUSTER": its', '"STRATA": its', 'columns = "REPWTP*"', "# INCOME = [99999]"):
        assert found in text
    assert tomllib.loads(text)["data"]["source"] == "in/usa_00001.xml"


@needs_shared
@pytest.mark.parametrize("name", ["cps_00157.xml", "cps_00159.xml"])
def test_public_extracts_have_the_totals_that_ipumspy_gives(name):
    rows = read(SHARED / "formats/ipums" / name)
    totals = {"YEAR": 15048219, "SERIAL": 102503565, "MONTH": 23004, "ASECWTH": 15056837.3792}
    totals |= {
        "STATEFIP": 282253,
        "PERNUM": 14243,
        "ASECWT": 15338485.8167,
        "INCTOT": 2320013449527,
    }
    assert rows.height == 7668
    assert {name: rows[name].sum() for name in totals} == pytest.approx(totals, rel=1e-13)
