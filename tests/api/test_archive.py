"""Folders of files, read as a lake would be, and companions found by a pattern."""

import json
import warnings
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import edf2arrow as ea
from helpers import events, lake_of, put
from makers import event, make, night, signal, stamp


def test_an_archive_answers_as_its_lake_does(folder):
    lake = lake_of(folder, "lake")
    archive = ea.open_archive(folder)
    assert archive.ids == lake.ids
    assert archive.groups == lake.groups
    assert len(archive) == 3
    for view in (
        "channels",
        "segments",
        "annotations",
        "stages",
        "findings",
        "signals_10hz",
        "samples",
    ):
        assert archive.sql(f"from {view} order by all") == lake.sql(f"from {view} order by all")
    query = "select * exclude (source_sha256) from recordings"
    assert archive.sql(query) == lake.sql(query)
    assert archive.sql("select count(source_sha256) as n from recordings")["n"].to_pylist() == [0]
    assert archive["sub__c"].read("10hz") == lake["sub__c"].read("10hz")
    archive.features("a.parquet", 2, jobs=2)
    lake.features("b.parquet", 2, jobs=1)
    assert pq.read_table("a.parquet") == pq.read_table("b.parquet")
    with pytest.raises(KeyError, match="Did you mean 'sub__c'"):
        archive["sub_c"]


def test_a_bad_file_is_reported_and_left_out(cli, folder):
    (folder / "page.edf").write_text("<html>")
    (folder / "shifted.edf").write_bytes(night()[:1300] + b"\r" + night()[1300:])
    with pytest.warns(ea.Edf2ArrowWarning, match="Left out: .*(page|shifted).edf"):
        archive = ea.open_archive(folder)
        found = archive.sql("select distinct recording_id from samples order by 1")
    assert found[0].to_pylist() == ["007", "b", "sub__c"]
    assert len(archive.failed) == 2
    result = cli("sql", folder, "select count(*) as n from annotations", "--json")
    assert json.loads(result.stdout) == [{"n": 9}]
    assert "page.edf" in result.stderr
    assert "from 1 recording" in cli("features", folder / "b.bdf", "f.parquet", "--epoch", 2).stdout


def hypnogram(text):
    return make([], lists=[stamp(0) + event(2, text, 1)], duration=0)


@pytest.fixture
def raw():
    Path("raw[1]/scoring").mkdir(parents=True)
    for number in (1, 2):
        Path(f"raw[1]/SC400{number}E0-PSG.edf").write_bytes(night(seed=number))
        Path(f"raw[1]/SC400{number}EC-Hypnogram.edf").write_bytes(hypnogram(f"mark {number}"))
    return Path("raw[1]")


PATTERN = "{stem:.6}*-Hypnogram.edf"


def test_a_pattern_finds_each_companion_which_is_not_converted_itself(cli, raw):
    for many in (
        lake_of(raw, "lake", annotations=PATTERN),
        ea.open_archive(raw, annotations=PATTERN),
    ):
        assert many.ids == ["SC4001E0-PSG", "SC4002E0-PSG"]
        assert (2, 1, "mark 2") in events(many["SC4002E0-PSG"])
    assert len(ea.convert(raw, "lake", annotations=PATTERN, jobs=1).skipped) == 2
    cli("edit", raw / "SC4001E0-PSG.edf", "out.edf", "--annotations", PATTERN)
    assert (2, 1, "mark 1") in events(ea.open("out.edf"))


def test_none_or_two_companions_are_reported(raw):
    (raw / "SC4001EH-Hypnogram.edf").write_bytes(hypnogram("other"))
    (raw / "SC4003E0-PSG.edf").write_bytes(night(seed=3))
    report = ea.convert(raw, "lake", annotations=PATTERN, jobs=1)
    assert [(each.id, each.notes) for each in report.converted] == [
        ("SC4002E0-PSG", []),
        ("SC4003E0-PSG", [f"no companion matches {PATTERN!r}"]),
    ]
    (failure,) = report.failed
    assert "2 companions match" in failure.reason
    assert len(ea.convert(raw, "strict", annotations=PATTERN, strict=True, jobs=1).failed) == 2
    report = ea.convert(raw, "x", annotations="{stem:.6}*.edf", jobs=1)
    assert "each other" in report.failed[0].reason
    with pytest.raises(ea.OptionError, match="format rules"):
        ea.convert(raw, "lake", annotations="{stem}{id}.csv")


def test_a_pattern_can_lead_to_another_folder_and_a_stem_is_no_glob(raw):
    (raw / "a[1].edf").write_bytes(night())
    (raw / "scoring/a[1].csv").write_text("onset,text\n1,found\n")
    for number, pattern in enumerate(["scoring/{stem}.csv", "../*/sc*/{stem}.*", "**/{stem}.csv"]):
        lake = lake_of(raw / "a[1].edf", f"lake{number}", annotations=pattern)
        assert (1, None, "found") in events(lake["a_1_"])


def test_unused_manifest_columns_and_map_rows_are_named(cli, folder):
    Path("m.csv").write_text("source,scoring_path\nin/007.edf,s.csv\nin/b.bdf,\n")
    Path("map.csv").write_text("label,name\nC3,left\nC33,other\n")
    for _ in range(2):
        result = cli(
            "convert", "--manifest", "m.csv", "lake", "--channel-map", "map.csv", "--jobs", 1
        )
        assert "'scoring_path'" in result.stderr
        assert "matched no signal: 'C33'." in result.stderr


def test_info_sums_up_a_folder_as_its_lake(cli, folder):
    (folder / "odd.edf").write_bytes(make([signal("resp.", range(3600), 1, unit="uV")], count=-1))
    lake_of(folder, "lake")
    found = json.loads(cli("info", folder, "--json").stdout)
    assert found == json.loads(cli("info", "lake", "--json").stdout)
    assert found["recordings"] == 4
    assert round(found["hours"] * 3600) == 3617
    assert found["signals"][2] == {
        "label": "Resp",
        "sample_rate": 10,
        "unit": "mV",
        "recordings": 3,
    }
    assert found["spellings"] == [["Resp", "resp."]]
    assert found["findings"] == [{"code": "record-count", "severity": "warning", "recordings": 1}]
    assert "2 recordings, 1.0 hours" in cli("info", f"{folder}/*.edf").stdout


def test_no_recording_takes_anothers_companion():
    Path("in").mkdir()
    for seed, name in enumerate(["s1", "s10", "s2", "s20", "t1a", "t1b"]):
        Path(f"in/{name}.edf").write_bytes(night(seed=seed))
    for name in ("s10", "s2", "s20", "t1"):
        Path(f"in/{name}_sc.csv").write_text(f"onset,text\n0,{name}\n")
    lake = lake_of("in/s*.edf", "lake", annotations="{stem}*.csv")
    assert [events(lake[id])[0][2] for id in lake] == ["Lights off", "s10", "s2", "s20"]
    first, second = ea.convert("in/t*.edf", "lake", annotations="{stem:.2}*.csv").failed
    assert "also matches" in first.reason
    assert "also matches" in second.reason


def test_anonymize_warns_once_that_results_keep_the_ids(folder):
    for many in (lake_of(folder, "lake"), ea.open_archive(folder)):
        with pytest.warns(ea.Edf2ArrowWarning, match="keep the ids.*convert --anonymize") as caught:
            many.features("f.parquet", 1, anonymize=True, overwrite=True, jobs=1)
            many.epochs(1, group=100, anonymize=True, jobs=1)
        assert len(caught) == 2


def test_a_pattern_has_one_rule_wherever_it_is_given(cli, raw):
    (raw / "SC4001EH-Hypnogram.edf").write_bytes(hypnogram("other"))
    (raw / "SC4003E0-PSG.edf").write_bytes(night(seed=3))
    archive = ea.open_archive(raw)
    options = {"annotations": PATTERN, "labels": "mark|Lights"}
    with pytest.warns(ea.Edf2ArrowWarning, match="SC4003.*no companion|Left out.*2 companions"):
        epochs = archive.epochs(1, group=100, **options)
        report = archive.features("f.parquet", 1, jobs=1, **options)
    assert list(epochs.failed) == list(report.failed) == ["SC4001E0-PSG"]
    assert list(report.rows) == ["SC4002E0-PSG", "SC4003E0-PSG"]
    assert epochs[[2, 8]]["label"] == ["mark 2", ""]
    with pytest.warns(ea.Edf2ArrowWarning):
        assert len(archive.epochs(1, group=100, strict=True, **options).failed) == 2
    arguments = ["edit", raw / "SC4003E0-PSG.edf", "out.edf", "--annotations", PATTERN]
    assert "no companion" in cli(*arguments, "--strict", status=1).stderr
    assert "no companion" in cli(*arguments).stderr


def test_a_companion_that_a_pattern_found_is_never_overwritten(source):
    Path("night.csv").write_text("onset,text\n1,found\n")
    with pytest.warns(ea.Edf2ArrowWarning, match="Parquet"), pytest.raises(ea.WriteError):
        ea.open_archive(source).features("night.csv", 1, annotations="{stem}.csv", overwrite=True)


@pytest.mark.parametrize(
    "arguments",
    [
        ["sql", "select 1"],
        ["info"],
        ["info", "--id", "night"],
        ["features", "f.parquet", "--epoch", 1, "--overwrite"],
        ["epochs", "out", "--epoch", 1, "--group", "100hz", "--overwrite"],
    ],
)
def test_a_lake_names_the_options_for_files_that_it_ignores(cli, source, arguments):
    lake_of(source, "lake")
    command = arguments[0]
    rest = [*arguments[1:], "--encoding", "cp1251", "--force"]
    assert cli(command, "lake", *rest).stderr.count("ignored --encoding, --force.") == 1
    assert "ignored" not in cli(command, source, *rest).stderr


def test_the_encoding_of_a_channel_map_is_not_ignored(cli, source):
    name = "\N{CYRILLIC CAPITAL LETTER ZHE}"
    Path("map.csv").write_text(f"label,name\nC3,{name}\n", "cp1251")
    lake = lake_of(source, "lake")
    arguments = ["--channel-map", "map.csv", "--encoding", "cp1251"]
    for many in ("lake", source):
        assert not cli(
            "features", many, "f.parquet", "--epoch", 1, "--overwrite", *arguments
        ).stderr
        assert name in pq.read_table("f.parquet")["channel"].to_pylist()
    with pytest.warns(ea.Edf2ArrowWarning, match="ignored --force, --stage-codes"):
        lake.epochs(1, group=100, force=True, stage_codes="rk")
    assert "`convert`" in cli("sql", "lake", "select 1", "--annotations", "a.csv", status=2).stderr


def test_the_encoding_of_a_sheet_of_attributes_is_not_ignored(cli, source):
    site = "\N{CYRILLIC CAPITAL LETTER ZHE}"
    Path("people.csv").write_text(f"recording_id,site\nnight,{site}\n", "cp1251")
    lake = lake_of(source, "lake")
    sheet = {"attributes": "people.csv", "encoding": "cp1251"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lake.features("f.parquet", 1, columns="site", **sheet)
    assert set(pq.read_table("f.parquet")["site"].to_pylist()) == {site}

    flags = ["--attributes", "people.csv", "--encoding", "cp1251"]
    assert not cli("features", "lake", "g.parquet", "--epoch", 1, *flags).stderr
    assert not cli("info", "lake", *flags).stderr
    answer = cli("sql", "lake", "select site from attributes", *flags)
    assert site in answer.stdout
    assert not answer.stderr


def test_an_id_chooses_one_file_of_a_folder_and_no_other_is_read(cli, folder):
    (folder / "page.edf").write_text("<html>")
    (folder / "metadata").mkdir()
    shown = cli("info", folder, "--id", "sub__c", "--json").stdout
    assert shown == cli("info", folder / "sub/c.EDF", "--json").stdout
    for arguments in (
        ["plot", "b.png"],
        ["features", "f.parquet", "--epoch", 1],
        ["epochs", "out", "--epoch", 1, "--group", "100hz"],
    ):
        assert not cli(arguments[0], folder, *arguments[1:], "--id", "b").stderr
        misspelled = cli(arguments[0], folder, *arguments[1:], "--id", "sub_c", status=1)
        assert "Did you mean 'sub__c'" in misspelled.stderr
    arguments = [
        "features",
        folder,
        "g.parquet",
        "--epoch",
        1,
        "--id",
        "b",
        "--id",
        "page",
        "--json",
    ]
    assert list(json.loads(cli(*arguments, status=1).stdout)["failed"]) == ["page"]
    assert "is not a lake" in cli("info", "nowhere", "--id", "b", status=1).stderr


def test_failures_are_listed_by_id_and_only_those_asked_for(folder):
    (folder / "page.edf").write_text("<html>")
    (folder / "b.edf").write_bytes(night())
    with pytest.warns(ea.Edf2ArrowWarning, match="Left out"):
        archive = ea.open_archive(folder)
    assert archive.failed.keys() == {"page", str(folder / "b.edf")}
    assert archive.epochs(1, group=100).failed == archive.failed
    assert list(archive.epochs(1, group=100, ids=["b", "page"]).failed) == ["page"]
    assert archive.features("f.parquet", 1, ids="b").ok


FAULTY_SCORINGS = {
    "companion-row": "onset,duration,text\n0,2,Wake\n2O,2,N2\n4,2,N2\n",
    "companion-outside": "onset,duration,text\n0,2,Wake\n9000,2,N2\n",
    "companion-empty": "onset,duration,text\n",
}


@pytest.mark.parametrize("code", FAULTY_SCORINGS)
@pytest.mark.parametrize(
    "command",
    [
        ["sql", "in", "from sleep", "--annotations", "{stem}.csv"],
        ["epochs", "in", "out", "--epoch", 2, "--group", "100hz", "--annotations", "{stem}.csv"],
        ["epochs", "lake", "out", "--epoch", 2, "--group", "100hz", "--annotations", "in/a.csv"],
        ["features", "in", "out.parquet", "--epoch", 2, "--annotations", "{stem}.csv"],
        ["features", "lake", "out.parquet", "--epoch", 2, "--annotations", "in/a.csv"],
        ["plot", "in/a.edf", "out.png", "--annotations", "in/a.csv"],
    ],
    ids=lambda command: " ".join(command[:2]),
)
def test_a_fault_of_a_scoring_file_is_told_once_without_converting(cli, command, code):
    lake_of(put("in/a.edf", night()), "lake")
    put("in/a.csv", FAULTY_SCORINGS[code])
    assert cli(*command).stderr.count(code) == 1
