"""`attach` adds annotations and attributes to the recordings of a lake."""

import itertools
import shutil
from pathlib import Path

import pandas as pd
import pytest

import edf2arrow as ea
from helpers import Crash, crash_at, events, lake_of, snapshot
from makers import night

KEY = "a secret of more than sixteen bytes"
AROUSAL = (2.0, 1.0, "Arousal")


def scoring(name, *rows):
    Path(name).write_text("\n".join(["onset,duration,text", *(rows or ["2,1,Arousal"])]))
    return name


def stages(lake):
    return lake.sql("select stage from stages order by onset")["stage"].to_pylist()


def test_a_file_is_added_once_and_the_original_stays(source, format, cli):
    lake = lake_of(source, "lake", format=format)
    before = snapshot("lake")
    assert "1 recording changed" in cli("attach", "lake", "--annotations", scoring("a.csv")).output
    after = snapshot("lake")
    changed = {path for path in before if before[path] != after[path]}
    assert changed == {f"annotations/night.{format}", "metadata/night.json"}
    assert events(lake["night"]).count(AROUSAL) == 1
    assert lake.attach(annotations="a.csv").unchanged == ["night"]
    assert snapshot("lake") == after
    assert lake.verify().ok
    assert lake.verify(sources=source).ok
    assert len(ea.convert(source, "lake").skipped) == 1
    assert lake.restore("back").ok
    assert snapshot("back") == {name: Path(name).read_bytes() for name in ("night.edf", "a.csv")}


def test_one_file_needs_one_recording(folder, cli):
    lake = lake_of(folder, "lake")
    assert "--id" in cli("attach", "lake", "--annotations", scoring("a.csv"), status=2).output
    assert "Name what" in cli("attach", "lake", status=2).output
    cli("attach", "lake", "--annotations", "a.csv", "--id", "b")
    assert [id for id in lake if AROUSAL in events(lake[id])] == ["b"]


def test_a_table_gives_each_chosen_recording_its_own_rows(folder):
    lake = lake_of(folder, "lake")
    table = pd.DataFrame({"recording_id": ["007", "b"], "onset": [1, 2], "text": ["x", "y"]})
    report = lake.attach(annotations=table, where="recording_id = 'b'")
    assert report.changed == ["b"]
    found = lake.sql("select recording_id, text from annotations where text in ('x', 'y')")
    assert found.to_pylist() == [{"recording_id": "b", "text": "y"}]


def test_a_pattern_takes_the_stem_of_the_source_or_the_id(folder):
    (folder / "sub/b.edf").write_bytes(night(seed=2))
    lake = lake_of(folder, "lake")
    for stem in ("c", "b", "sub__b"):
        scoring(f"{stem}.csv", f"2,1,of {stem}")
    with pytest.warns(ea.Edf2ArrowWarning, match="no file for 1 recording: '007'"):
        assert lake.attach(annotations="{stem}.csv", jobs=1).ok
    found = lake.sql("select recording_id, text from annotations where text like 'of %' order by 1")
    assert found["recording_id"].to_pylist() == ["b", "sub__b", "sub__c"]
    assert found["text"].to_pylist() == ["of b", "of sub__b", "of c"]


def test_a_bad_file_fails_alone(folder, cli):
    lake = lake_of(folder, "lake")
    scoring("007.csv")
    Path("b.csv").write_text("<broken")
    assert "b.csv" in cli("attach", "lake", "--annotations", "{stem}.csv", status=1).output
    assert AROUSAL in events(lake["007"])
    assert lake.verify().ok


def test_a_sheet_may_be_keyed_by_a_stored_attribute(folder):
    subjects = pd.DataFrame({"recording_id": ["007", "b", "sub__c"], "subject": ["p", "p", "q"]})
    lake = lake_of(folder, "lake", attributes=subjects)
    Path("ages.csv").write_text("subject,age\np,40\nq,50\n")
    assert len(lake.attach(attributes="ages.csv", jobs=1).changed) == 3
    assert lake.sql("select age from attributes order by recording_id")[0].to_pylist() == [
        40,
        40,
        50,
    ]
    assert lake.attach(attributes="ages.csv", jobs=1).changed == []


def test_a_second_set_of_stages_is_warned_of_and_can_replace_the_first(source):
    lake = ea.init_lake("lake", protect=True)
    lake_of(source, "lake")
    scoring("a.csv", "1,2,Sleep stage N2", "3,2,Sleep stage N3", "1,1,Arousal")
    with pytest.warns(ea.Edf2ArrowWarning, match="two sets"):
        lake.attach(annotations="a.csv")
    assert len(stages(lake)) == 3
    assert lake.attach(annotations="a.csv", replace_stages=True).changed == ["night"]
    assert stages(lake) == ["N2", "N3"]
    assert (0.5, None, "Lights off") in events(lake["night"])
    assert lake.attach(annotations="a.csv", replace_stages=True).changed == []
    with pytest.warns(ea.Edf2ArrowWarning, match="replaces none"):
        lake.attach(annotations=scoring("b.csv"), replace_stages=True)
    assert stages(lake) == ["N2", "N3"]
    assert lake.restore("back").ok
    assert Path("back/night.edf").read_bytes() == source.read_bytes()


def test_a_deidentified_lake_gets_no_name_in_silence(source):
    ea.init_lake("lake", anonymize=True, keep_attributes="site")
    lake = lake_of(source, "lake", key=KEY)
    sheet = pd.DataFrame({"recording_id": lake.ids, "name": "Ortrud Quandt", "site": "north"})
    scoring("Zbigniew.csv", "2,1,Quandt coughs", "3,1,Zbigniew snores")
    with pytest.warns(ea.Edf2ArrowWarning) as caught:
        lake.attach(annotations="Zbigniew.csv", attributes=sheet)
    assert any("no longer knows" in str(each.message) for each in caught)
    assert any("left out: 'name'" in str(each.message) for each in caught)
    assert {"X coughs", "X snores"} <= {text for _, _, text in events(lake[lake.ids[0]])}
    assert lake.sql("from attributes").column_names == ["recording_id", "site"]
    assert not Path("lake/companions").exists()
    assert b"Zbigniew" not in b"".join(filter(None, snapshot("lake").values()))
    with pytest.raises(ea.OptionError, match="do not keep 'name'"):
        lake.attach(attributes=sheet, keep_attributes="name")


def test_a_deidentified_recording_keeps_the_attributes_that_it_has(source):
    first = {"recording_id": ["night"], "subject": ["p"], "site": ["north"]}
    options = {"anonymize": True, "key": KEY, "keep_attributes": "site"}
    lake = lake_of(source, "lake", attributes=first, **options)
    (before,) = lake.sql("from attributes").to_pylist()
    lake.attach(attributes={"subject": [before["subject"]], "age": [40]}, keep_attributes="age")
    assert lake.sql("from attributes").to_pylist() == [before | {"age": 40}]


def test_times_of_day_need_the_true_start_of_a_deidentified_recording(source):
    lake = lake_of(source, "lake", anonymize=True, key=KEY)
    scoring("a.csv", "2021-03-05 22:10:07,1,Arousal")
    assert "--start-time" in lake.attach(annotations="a.csv").failed[lake.ids[0]]
    with pytest.warns(ea.Edf2ArrowWarning, match="no longer knows"):
        lake.attach(annotations="a.csv", start_time="2021-03-05T22:10:05")
    assert AROUSAL in events(lake[lake.ids[0]])
    assert (
        b"2021" not in Path(f"lake/metadata/{lake.ids[0]}.json").read_bytes().split(b'"files"')[0]
    )


def test_a_rerun_finishes_an_attach_that_was_killed_at_any_step(source, monkeypatch):
    lake_of(source, "start", annotations=scoring("first.csv", "1,1,Snore"))
    sheet = pd.DataFrame({"recording_id": ["night"], "age": [40]})
    given = {"annotations": scoring("a.csv"), "attributes": sheet, "jobs": 1}
    ea.open_lake(shutil.copytree("start", "undisturbed")).attach(**given)
    for step in itertools.count():
        lake = ea.open_lake(shutil.copytree("start", f"lake{step}"))
        try:
            with monkeypatch.context() as patch:
                crash_at(step, patch)
                lake.attach(**given)
            break
        except Crash:
            assert lake.ids == ["night"]
        assert lake.attach(**given).ok
        assert snapshot(f"lake{step}") == snapshot("undisturbed")
        assert lake.verify().ok
    assert step > 3


def test_an_update_gives_attached_events_to_no_other_recording(source):
    lake = lake_of(source, "kept")
    Path("more.csv").write_text("onset,duration,text\n2,1,Arousal\n")
    lake.attach(annotations="more.csv")
    source.write_bytes(night(seed=8))
    assert "may be another recording" in ea.convert(source, "kept", update=True).failed[0].reason


def test_an_identified_recording_refuses_a_list_of_attributes_to_keep(source):
    lake = lake_of(source, "lake")
    before = snapshot("lake")
    sheet = pd.DataFrame({"recording_id": ["night"], "age": [40], "name": ["Okafor"]})
    report = lake.attach(attributes=sheet, keep_attributes="age")
    assert "is not de-identified" in report.failed["night"]
    assert snapshot("lake") == before
