"""A lake keeps paths and companions, and `restore` gives the tree back."""

import gzip
import json
import os
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

import edf2arrow as ea
from edf2arrow.lake.format.document import new_document, parse_document
from helpers import ROOT, files_in, lake_of, put, snapshot
from makers import night

SCORING = b"onset,duration,text\r\n1,1,Arousal\r\n"


def statuses(report):
    return {file.path: file.status for file in report.files}


def kept_bytes():
    paths = Path("lake/source/companions").glob("*")
    return b"".join(pa.CompressedInputStream(str(path), "zstd").read() for path in paths)


@pytest.fixture
def lake():
    put("in/a.edf", night())
    put("in/scores/a.csv", SCORING)
    put("in/sub/b.bdf", night(3, seed=1))
    put("in/sub/scores/b.csv", SCORING + b"2,1,Apnea\r\n")
    return lake_of("in", "lake", annotations="scores/{stem}.csv")


def test_the_tree_comes_back_in_parallel(lake):
    assert lake.restore("out", jobs=2).ok
    assert snapshot("out") == snapshot("in")
    assert lake.verify(jobs=1).ok
    assert os.getcwd().encode() not in Path("lake/metadata/a.json").read_bytes()


def test_a_rerun_finishes_the_work_and_replaces_nothing(lake, cli):
    put("out/a.edf", night())
    put("out/scores/a.csv", b"mine")
    put("out/sub/.b.bdf.0123abcd.part", b"cut")
    output = cli("restore", "lake", "out", "--jobs", 1, status=1).output
    assert "never replaced" in output
    assert "Restored 2 files. There already: 1." in output
    assert files_in("out") == files_in("in") | {"scores/a.csv": b"mine"}


@pytest.mark.parametrize(
    "path", ["../x.edf", "{here}/x.edf", "C:x.edf", "..\\x.edf", "a/../../x.edf"]
)
def test_a_stored_path_cannot_lead_out(lake, path):
    file = Path("lake/metadata/a.json")
    content = json.loads(file.read_bytes())
    content["origin"]["path"] = path.format(here=os.getcwd())
    file.write_bytes(new_document(content, parse_document(file.read_bytes(), "a").header).text)
    lake.restore("out", jobs=1)
    assert Path("out/x.edf").read_bytes() == night()
    assert sorted(os.listdir()) == ["in", "lake", "out"]


@pytest.mark.skipif(os.name == "nt", reason="Links need a privilege on Windows.")
def test_a_link_in_the_folder_is_not_followed(lake):
    os.mkdir("elsewhere")
    os.mkdir("out")
    os.symlink("../elsewhere", "out/sub")
    assert statuses(lake.restore("out", jobs=1))["sub/b.bdf"] == "failed"
    assert os.listdir("elsewhere") == []


@pytest.mark.parametrize("target", ["lake", "lake/signals/more"])
def test_nothing_is_written_into_the_lakes_own_folders(target):
    put("in/metadata/a.edf", night())
    lake = lake_of("in", "lake")
    before = snapshot("lake")
    assert not lake.restore(target, jobs=1).ok
    assert snapshot("lake") == before


@pytest.mark.parametrize("name", ["a", "A"])
def test_two_recordings_with_one_path_both_come_back(name):
    put("one/a.edf", night())
    put(f"two/{name}.edf", night(seed=2))
    put("two/own.csv", SCORING)
    lake_of("one", "lake")
    lake = lake_of("two", "lake", id="second", annotations="two/own.csv")
    report = lake.restore("out", jobs=1)
    assert report.ok
    assert report.files[1].notes
    assert files_in("out") == {
        "a.edf": night(),
        f"second/{name}.edf": night(seed=2),
        "second/own.csv": SCORING,
    }


def test_gzipped_files_and_a_companion_from_outside():
    scoring = gzip.compress(SCORING)
    put("in/sub/a.edf.gz", gzip.compress(night()))
    put("outside/s.csv.gz", scoring)
    lake = lake_of("in", "lake", annotations="outside/s.csv.gz")
    assert "gzipped" in lake.restore("out", jobs=1).files[0].notes[0]
    assert gzip.decompress(Path("out/sub/a.edf.gz").read_bytes()) == night()
    assert Path("out/sub/s.csv.gz").read_bytes() == scoring
    assert set(statuses(lake.restore("out", jobs=1)).values()) == {"present"}


def test_what_is_not_exact_is_named_and_the_rest_comes_back(lake):
    lake_of("in/a.edf", "lake", id="cut", stop=2)
    next(Path("lake/source/companions").glob("a.*")).write_bytes(b"damaged")
    report = ea.open_lake("lake").restore("out", jobs=1)
    assert [file.id for file in report.files if file.status == "failed"] == ["a", "cut"]
    assert files_in("out").keys() == files_in("in").keys() - {"scores/a.csv"}
    assert "damaged" in lake.verify("a", jobs=1).recordings[0].problems[0]


def test_companions_count_as_held_unless_changed(lake):
    put("in/notes.txt", b"other")
    report = lake.verify(sources="in", jobs=1)
    assert [verdict.status for verdict in report.sources] == ["held"] * 4
    assert [Path(name).name for name in report.other_files] == ["notes.txt"]
    put("in/scores/a.csv", SCORING.replace(b"1,1", b"2,1"))
    report = lake.verify(sources="in", jobs=1)
    assert [each.status for each in report.sources if each.status != "held"] == ["changed"]


def test_a_shared_sheet_is_kept_as_own_rows_and_erased_with_them():
    put("in/a.edf", night())
    put("in/b.edf", night(seed=1))
    put("in/all.csv", b"recording_id,onset,duration,text\na,1,1,Alpha\nb,1,1,Bravo\n")
    lake = lake_of("in", "lake", annotations="in/all.csv")
    assert len(lake.verify(sources="in", jobs=1).other_files) == 1
    lake.remove("a")
    assert b"Alpha" not in kept_bytes()
    report = lake.restore("out", jobs=1)
    assert statuses(report) == {"b.edf": "restored", "b.rows-of-all.csv": "partial"}
    assert b"Bravo" in Path("out/b.rows-of-all.csv").read_bytes()


def test_a_cohort_sheet_found_for_one_recording_is_not_kept_whole():
    put("in/a.edf", night())
    put("in/b.edf", night(seed=1))
    put("in/a.csv", b"recording_id,onset,duration,text\na,1,1,Alpha\nb,1,1,Bravo\n")
    lake_of("in", "lake", annotations="{stem}.csv")
    assert b"Alpha" in kept_bytes()
    assert b"Bravo" not in kept_bytes()


def test_remove_erases_the_companions_even_without_the_document(lake):
    os.remove("lake/metadata/a.json")
    assert not lake.restore("out", jobs=1).ok
    lake.remove(["a", "sub__b"])
    assert kept_bytes() == b""


def test_nothing_is_kept_of_a_de_identified_recording():
    put("in/a.edf", night())
    put("in/a.csv", SCORING)
    lake_of("in", "lake", annotations="{stem}.csv", anonymize=True, key="a long secret " * 3)
    assert kept_bytes() == b""
    assert "origin" not in json.loads(next(Path("lake/metadata").glob("*.json")).read_bytes())


@pytest.mark.parametrize("name", ["version1-parquet", "version1-compact"])
def test_recordings_of_releases_come_back_under_their_file_names(name):
    shutil.copytree(ROOT / "tests/released" / name, "lake")
    documents = [json.loads(path.read_bytes()) for path in Path("lake/metadata").glob("*.json")]
    exact = {
        each["source"]["name"].replace("<bytes>", f"{each['recording_id']}.edf")
        for each in documents
        if each["storage"]["source_layout"]
    }
    ea.open_lake("lake").restore("out", jobs=1)
    assert exact
    assert files_in("out").keys() == exact


def test_verify_points_out_the_held_files_that_restore_does_not_write(cli):
    for seed, name in enumerate(["a", "b", "z/c"]):
        put(f"in/{name}.edf", night(seed=seed))
        put(f"in/{name}.csv", SCORING)
    lake = lake_of("in", "lake", annotations="{stem}.csv")
    copies = {"a.edf.bak": "a.edf", "old/b.edf": "b.edf", "d/c.edf": "z/c.edf", "2nd.csv": "a.csv"}
    for copy, original in copies.items():
        put(f"in/{copy}", Path("in", original).read_bytes())
    report = lake.verify(sources="in", jobs=1)
    assert report.ok
    verdicts = {Path(each.source).relative_to("in").as_posix(): each for each in report.sources}
    assert {name for name, each in verdicts.items() if each.reason} == copies.keys()
    assert [verdicts[f"{name}.csv"].id for name in ("a", "b", "z/c")] == ["a", "b", "z__c"]
    assert lake.restore("out", lake.ids, jobs=1).ok
    assert files_in("out").keys() == verdicts.keys() - copies.keys()
    printed = cli("verify", "lake", "--sources", "in").stdout
    assert printed.count("only under another path") == len(copies)


def test_verify_matches_stored_paths_from_any_folder(monkeypatch):
    for seed, site in enumerate(["north", "south"]):
        put(f"in/{site}/a.edf", night(seed=seed))
        put(f"in/{site}/a.csv", SCORING)
    lake = lake_of("in", Path("lake").resolve(), annotations="{stem}.csv")
    put("in/old/a.edf", night(seed=1))
    monkeypatch.chdir("in/south")
    verdicts = lake.verify(sources=".", jobs=1).sources
    assert [(each.id, each.reason) for each in verdicts] == [("south__a", None)] * 2
    (copy,) = lake.verify(sources="../old", jobs=1).sources
    assert "another path" in copy.reason


def test_verify_says_where_all_other_files_are_listed(cli, lake):
    for number in range(7):
        put(f"in/report{number}.txt", "A report.")
    assert "--json lists them all" in cli("verify", "lake", "--sources", "in").stdout
