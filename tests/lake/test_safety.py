"""Only what is ours is ever replaced or deleted."""

import gzip
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import edf2arrow as ea
from edf2arrow.cli.command_group import commands
from helpers import Crash, crash_at, lake_of, put, snapshot
from makers import event, make, night, noise, plain, stamp

TABLE = pd.DataFrame({"recording_id": ["a"], "time": [0.0], "mine": [1.0]})


def by_pyarrow():
    """Return a user's own Parquet file, which starts with the same columns as ours."""
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(TABLE.to_dict("list")), sink)
    return sink.getvalue().to_pybytes()


CONTENTS = [b"", b"mine", b'{"mine": 1}', TABLE.to_parquet(), by_pyarrow(), night(seed=77)]
FOLDERS = ["", "annotations/", "recordings/", "channels/", "metadata/", "source/", "signals/"]
FOLDERS += ["signals/10hz/", "signals/7hz/", "_staging/", "_staging/a/", "_staging/b/deep/"]
NAMES = ["a.parquet", "b.parquet", "a.feather", "a.json", "c.json", "a.skeleton.zst", "a", "b.edf"]
NAMES += ["x.ready", "x.part", "x.doomed", "notes.txt", "segments", "100hz"]
LINES = [
    "convert ../raw .",
    "convert ../raw/a.edf . --values digital",
    "convert ../raw/a.edf . --format feather",
    "convert ../other/a.edf .",
    "convert . .",
    "convert _staging .",
    "remove . a",
    "remove . b c",
    "remove . c",
    "verify .",
    "rebuild . a source/b.edf",
    "rebuild . a annotations/a.parquet",
    "features . annotations/b.parquet --epoch 1",
    "features . source/b.edf --epoch 1",
]


def would_count_as_ours(folder, name, content):
    """Tell whether a new file would rightly be taken for one of ours, edited or damaged."""
    documents = [path for path in Path().glob("metadata/*.json") if path.is_file()]
    if any(f'"{folder}{name}"'.encode() in path.read_bytes() for path in documents):
        return True
    is_corrupt_document = folder == "metadata/" and not content.startswith(b"{")
    return is_corrupt_document and any(Path("_staging").glob("*/????????????.*"))


FOREIGN_FILE = st.tuples(
    st.sampled_from(FOLDERS), st.sampled_from(NAMES), st.sampled_from(CONTENTS)
)
# A step holds files to add, a command line, whether to overwrite, and when to crash.
STEP = st.tuples(
    st.lists(FOREIGN_FILE, max_size=3),
    st.sampled_from(LINES[:4]) | st.sampled_from(LINES),
    st.booleans(),
    st.none() | st.integers(0, 25),
)


@settings(max_examples=settings().max_examples * 2)
@given(st.lists(STEP, min_size=2, max_size=6))
def test_foreign_files_outlive_any_commands(tmp_path, steps):
    os.chdir(tmp_path)
    put("raw/a.edf", night())
    put("raw/b.edf", night(seed=3))
    put("other/a.edf", plain(noise(7), 7))
    shutil.rmtree("project", ignore_errors=True)
    os.mkdir("project")
    os.chdir("project")
    foreign = {}
    for new_files, line, overwrite, crash in steps:
        for folder, name, content in new_files:
            if os.path.lexists(folder + name) or would_count_as_ours(folder, name, content):
                continue
            with suppress(NotADirectoryError, FileExistsError):
                foreign[put(folder + name, content)] = content
        verb, *words = line.split()
        if overwrite and verb not in ("remove", "verify"):
            words.append("--overwrite")
        if verb not in ("remove", "rebuild"):
            words += ["--jobs", "1"]
        if verb in ("rebuild", "features") and not list(Path().glob("metadata/*.json")):
            continue
        with pytest.MonkeyPatch.context() as patch, suppress(Crash):
            crash_at(crash, patch)
            CliRunner().invoke(commands, [verb, *words], catch_exceptions=False)
        assert {path: path.read_bytes() for path in foreign} == foreign


def test_sources_and_notes_under_staging_survive():
    put("_staging/site1/n1.edf", night())
    put("_staging/site1__n1/notes.ready", b"{}")
    before = snapshot("_staging")
    lake = lake_of("_staging", ".")
    assert lake.ids == ["site1__n1"]
    assert lake.verify().ok
    lake.remove("site1__n1")
    assert snapshot("_staging") == before


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        "annotations/night.parquet",
        "signals/10hz/night.parquet",
        "source/night.skeleton.zst",
        "metadata/night.json",
        "segments",
        "_staging/night",
        "_staging/night[lock]",
    ],
)
def test_a_collision_fails_that_recording_and_names_the_file(source, path, overwrite):
    put(f"lake/{path}", by_pyarrow() if "json" not in path else b'{"mine": 1}')
    before = snapshot("lake")
    (failed,) = ea.convert(source, "lake", overwrite=overwrite).failed
    assert f"lake/{path} is in the way" in failed.reason
    assert snapshot("lake") == before


@pytest.mark.parametrize("options", [{}, {"values": "digital"}, {"format": "feather"}])
def test_the_tables_of_a_lost_document_are_still_ours(source, options):
    lake = lake_of(source, "lake", **options)
    before = snapshot("lake")
    Path("lake/metadata/night.json").unlink()
    report = lake.verify()
    assert "night.json is missing" in report.recordings[0].problems[0]
    assert report.leftovers == []
    assert report.foreign == []
    lake_of(source, "lake", **options)
    assert snapshot("lake") == before
    Path("lake/metadata/night.json").write_bytes(b"")
    lake_of(source, "lake", overwrite=True, **options)
    assert snapshot("lake") == before
    Path("lake/metadata/night.json").unlink()
    lake.remove("night")
    assert not any(snapshot("lake").values())


def test_a_document_cannot_claim_what_is_not_named_for_it(source):
    lake = lake_of(source, "lake")
    document = json.loads(Path("lake/metadata/night.json").read_text())
    document["files"] += [{"path": "../night.edf", "size": source.stat().st_size}]
    Path("lake/metadata/night.json").write_text(json.dumps(document))
    lake.remove("night")
    assert source.exists()
    assert not any(snapshot("lake").values())


def test_remove_on_what_is_no_lake_is_an_error(cli):
    put("project/annotations/a.parquet", by_pyarrow())
    assert "is not a lake" in cli("remove", "project", "a", status=1).stderr


def test_verify_tells_foreign_files_from_ours(cli, source):
    lake = lake_of(source, "lake")
    for name in ("metadata/.DS_Store", "source/._night.skeleton.zst", "annotations/Thumbs.db"):
        put(f"lake/{name}", b"x")
    put("lake/metadata/study.json", b'{"mine": 1}')
    put("lake/source/night.edf", night())
    report = lake.verify()
    assert report.ok
    assert report.foreign == ["source/night.edf", "metadata/study.json"]
    assert lake.ids == ["night"]
    assert len(lake.sql("from recordings")) == 1
    put("lake/annotations/a.parquet", by_pyarrow())
    said = cli("verify", "lake", status=1).stdout
    assert "not ours: annotations/a.parquet" in said
    assert "delete" not in said


def test_recordings_in_the_folder_taken_for_the_lake_are_named(cli, folder):
    put("other/deep/left.bdf", night(3))
    assert "other/deep/left.bdf" in cli("convert", folder, "other", "--dry-run").stderr
    with pytest.warns(ea.Edf2ArrowWarning, match="holds 1 recording that will not be converted"):
        lake_of(folder, "other")
    assert len(lake_of(folder, folder)) == 3


@pytest.mark.parametrize(
    ("victim", "line", "said"),
    [
        ("other.edf", "features lake other.edf", "is a recording"),
        ("packed.dat", "features lake packed.dat", "is a recording"),
        ("map.csv", "features lake map.csv --channel-map map.csv", "input"),
        ("map.csv", "sql lake from'map.csv' --output map.csv", "input"),
        ("lake/source/night.skeleton.zst", "edit night.edf {}", "lake's own folders"),
        ("lake/metadata/night.json", "build b.txt {} --rate 1", "lake's own folders"),
        ("link.edf", "rebuild lake night link.edf", "input"),
        ("events.edf", "edit night.edf events.edf --annotations events.edf", "input"),
        ("b.txt", "build a.txt b.txt --rate 1", "is a table"),
        ("b.txt", "edit night.edf b.txt", "is a table"),
        ("night.png", "plot night.edf night.png", "is a recording"),
    ],
)
def test_overwrite_spares_what_was_named_by_a_slip(cli, source, victim, line, said):
    lake_of(source, "lake")
    put("other.edf", b" " + night())
    put("packed.dat", gzip.compress(night()))
    put("map.csv", b"label,name\nC3,x\n")
    put("night.png", night())
    put("a.txt", b"a\n1\n2\n")
    put("b.txt", b"b\n1\n2\n")
    put("events.edf", make([], lists=[stamp(0) + event(1, "x")], duration=0))
    Path("link.edf").symlink_to("lake/signals/10hz/night.parquet")
    before = snapshot(".")
    assert said in cli(*line.format(victim).split(), "--overwrite", status=1).stderr
    assert snapshot(".") == before


def test_python_outputs_have_the_same_check(source):
    lake = lake_of(source, "lake")
    put("events.edf", make([], lists=[stamp(0) + event(1, "x")], duration=0))
    with pytest.raises(ea.WriteError, match="input"):
        ea.write_edf(lake["night"].with_annotations("events.edf"), "events.edf", overwrite=True)
    with source.open("rb") as file, pytest.raises(ea.WriteError, match="input"):
        ea.write_edf(ea.open(file).slice(1), source, overwrite=True)
    with pytest.raises(ea.WriteError, match="lake's own folders"):
        ea.EdfWriter("lake/metadata/night.json", rates={"a": 1}, ranges=(0, 1), overwrite=True)
    table = "lake/annotations/night.parquet"
    assert "input" in ea.convert(source, "lake", annotations=table, overwrite=True).failed[0].reason


@pytest.mark.parametrize(
    "line",
    [
        "features lake lake/features.parquet --epoch 1",
        "edit night.edf copy.edf",
        "edit night.edf copy.txt",
        "sql lake from/**/recordings --output out.csv",
    ],
)
def test_any_other_output_is_replaced(cli, source, line):
    lake_of(source, "lake")
    cli(*line.split())
    assert "Wrote" in cli(*line.split(), "--overwrite").stdout


def test_overwrite_says_when_the_source_was_another(cli, source):
    put("other/night.edf", night(seed=4))
    put("moved/night.edf", night())
    cli("convert", source, "lake")
    assert cli("convert", "moved", "lake", "--overwrite").stderr == ""
    assert "another source" in cli("convert", "other", "lake", "--overwrite", "--dry-run").stderr
    said = cli("convert", "other", "lake", "--overwrite").stderr
    assert "it replaces 'night', which came from another source (night.edf)" in said


def test_copy_in_a_query_has_the_same_check(source):
    lake = lake_of(source, "lake")
    before = snapshot(".")
    for target in (
        "'night.edf'",
        "night.edf",
        "/* ü */ 'lake/signals/10hz/night.parquet' (format parquet)",
        "('night' || '.edf')",
        "'lake' (format parquet, partition_by (variant), overwrite)",
    ):
        with pytest.raises((ea.WriteError, ea.QueryError)):
            lake.sql(f"select 'é'; explain analyze COPY (from recordings) TO {target}")
    assert snapshot(".") == before
    for _ in range(2):
        lake.sql("copy (select 1 as copy) to 'out.csv'")
    assert Path("out.csv").read_text() == "copy\n1\n"


def test_a_download_saved_with_its_query_is_found_in_a_folder():
    put("in/n.edf?token=secret", night())
    report = ea.convert("in", "lake")
    assert [each.id for each in report.converted] == ["n"]
    assert "secret" not in repr(report)
    assert b"secret" not in Path("lake/metadata/n.json").read_bytes()


def test_the_same_source_de_identified_is_not_another(source):
    lake_of(source, "lake", id="a")
    report = ea.convert(source, "lake", id="a", overwrite=True, anonymize=True, key="k" * 16)
    assert "another source" not in " ".join(report.converted[0].notes)
