"""No row in a column of stages inherits the stage before it."""

import datetime as dt

import numpy as np
import pytest

import edf2arrow as ea
from edf2arrow.errors import Edf2ArrowWarning


@pytest.fixture
def scored(tmp_path):
    def with_rows(rows, head="onset,stage\n", **options):
        path = tmp_path / "stages.csv"
        path.write_text(f"{head}{rows}\n")
        ea.write_edf(
            ea.from_tables({"Cz": np.arange(600.0)}, rate=1, units="uV"), tmp_path / "a.edf"
        )
        return ea.open(tmp_path / "a.edf").with_annotations(path, **options)

    return with_rows


def stages(recording):
    return [(row["onset"], row["duration"], row["stage"]) for row in recording.stages().to_pylist()]


@pytest.mark.parametrize("text", ["A", "Lost signal", "I"])
def test_an_unknown_stage_ends_the_one_before_and_is_unscored(scored, text):
    with pytest.warns(Edf2ArrowWarning, match=f"'{text}'.*ends the stage before it"):
        recording = scored(f"0,N2\n90,{text}\n210,N1\n500,{text}")
    assert stages(recording) == [(0, 90, "N2"), (90, 120, "?"), (210, 290, "N1"), (500, 100, "?")]


@pytest.mark.parametrize(
    ("text", "stage"),
    [("Slow wave", "N3"), ("Movement", "?"), ("Movement|6", "?"), ("Sleep stage X", "?")],
)
@pytest.mark.parametrize(("second", "third", "last"), [(90, 210, 390), (30, 60, 30)])
def test_a_doubtful_name_is_a_stage_in_a_column_of_stages(scored, text, stage, second, third, last):
    recording = scored(f"0,N2\n{second},{text}\n{third},{text}")
    expected = [(0, second, "N2"), (second, third - second, stage), (third, last, stage)]
    assert stages(recording) == expected


def test_an_unknown_epoch_is_unscored(scored):
    with pytest.warns(Edf2ArrowWarning, match="'A'"):
        recording = scored("0,N2\n30,A\n60,N1")
    assert stages(recording) == [(0, 30, "N2"), (30, 30, "?"), (60, 30, "N1")]


@pytest.mark.parametrize("onset", [0, 12])
def test_an_event_within_a_scored_epoch_leaves_it_whole(scored, onset):
    with pytest.warns(Edf2ArrowWarning, match="'Arousal'"):
        recording = scored(f"0,N2\n{onset},Arousal\n30,N2\n60,N1")
    assert stages(recording) == [(0, 30, "N2"), (30, 30, "N2"), (60, 30, "N1")]


@pytest.mark.parametrize("head", ['""\n', "\n", 'Stage\n""\n""\n', "Stage\n\n", 'W\n""\n'])
def test_a_blank_that_may_be_a_leading_epoch_is_refused(scored, head):
    with pytest.raises(ea.TableError, match="could be an epoch or not"):
        scored("N2", head)


@pytest.mark.parametrize(
    ("head", "options"), [("onset,label\n", {}), ("", {"annotation_columns": "onset=1,text=2"})]
)
def test_an_unknown_word_on_the_grid_is_unscored_under_any_heading(scored, head, options):
    with pytest.warns(Edf2ArrowWarning, match="'Artefact'"):
        recording = scored("0,W\n30,N2\n60,Artefact\n90,N1", head, **options)
    assert stages(recording) == [(0, 30, "W"), (30, 30, "N2"), (60, 30, "?"), (90, 30, "N1")]


def test_an_unknown_word_with_a_duration_ends_an_open_stage(scored):
    with pytest.warns(Edf2ArrowWarning, match="'Artefact'"):
        recording = scored("0,,N2\n90,60,Artefact\n210,,N1", "onset,duration,stage\n")
    assert stages(recording) == [(0, 90, "N2"), (90, 60, "?"), (210, 390, "N1")]


@pytest.mark.parametrize("head", ["onset,stage\n", "onset,label\n"])
def test_rows_that_may_be_missing_get_a_warning(scored, head):
    with pytest.warns(Edf2ArrowWarning, match="rows may be missing"):
        scored("0,W\n30,N1\n60,N2\n150,R\n180,R\n210,W", head)


def test_a_german_profile_is_read_and_its_unknown_words_are_named(scored):
    words = ["Wach", "Stadium 1", "Stadium 4", "Rem", "Artefakt"]
    rows = "\n".join(f"00:0{minute}:00,000; {word}" for minute, word in enumerate(words))
    with pytest.warns(Edf2ArrowWarning, match="'Artefakt'.*--stage-codes"):
        recording = scored(rows, "Signal ID: SchlafProfil\\profil\nRate: 60 s\n")
    assert [stage for _, _, stage in stages(recording)] == ["W", "N1", "N3", "R"]


def test_the_stages_beside_a_detectors_events_are_refused(scored):
    with pytest.raises(ea.TableError, match="--annotation-columns text="):
        scored("10,1,N2\n65.2,0.9,N2", "Start,Duration,Stage\n")


def test_brief_stages_that_join_are_a_hypnogram(scored):
    recording = scored("0,1,N2\n1,1,N1", "Start,Duration,Stage\n")
    assert stages(recording) == [(0, 1, "N2"), (1, 1, "N1")]


@pytest.mark.parametrize("hours", [2, 50])
@pytest.mark.parametrize("form", ["%H:%M:%S", "%d/%m/%Y %H:%M:%S"])
@pytest.mark.filterwarnings("ignore:.*times without dates")
def test_clock_times_are_exact_in_every_hour(tmp_path, hours, form):
    start = dt.datetime(2024, 3, 1, 23, 20, 7)
    recording = ea.from_tables({"Cz": np.zeros(hours * 3600)}, rate=1, units="uV", start_time=start)
    onsets = list(range(0, hours * 3600, 611))
    lines = [f"{start + dt.timedelta(seconds=onset):{form}},1,N2\n" for onset in onsets]
    path = tmp_path / "times.csv"
    path.write_text("start (clock),duration,text\n" + "".join(lines))
    assert recording.with_annotations(path).stages()["onset"].to_pylist() == onsets


@pytest.mark.parametrize("cell", ["", "NA", "n/a"])
@pytest.mark.parametrize(
    ("first", "last", "codes"), [("W", "N2", None), ("0", "2", "aasm")], ids=["words", "codes"]
)
def test_a_numbered_epoch_without_a_stage_is_unscored(scored, cell, first, last, codes):
    rows = f"1,{first}\n2,{cell}\n3,{last}"
    recording = scored(rows, head="Epoch,Stage\n", stage_codes=codes)
    assert stages(recording) == [(0, 30, "W"), (30, 30, "?"), (60, 30, "N2")]
    assert recording.findings == []


def test_a_blank_row_does_not_unscore_an_epoch_that_another_row_scores(scored):
    recording = scored("1,W\n2,\n2,N2\n3,N2", head="Epoch,Stage\n")
    assert stages(recording) == [(0, 30, "W"), (30, 30, "N2"), (60, 30, "N2")]


@pytest.mark.parametrize("cell", ["", "NA"])
@pytest.mark.parametrize("count", [0, 2, 10])
def test_a_hypnogram_may_be_mostly_unscored(scored, cell, count):
    expected = ["N2"] * count + ["?"] * (20 - count)
    rows = [f"{number},{stage.replace('?', cell)}" for number, stage in enumerate(expected, 1)]
    recording = scored("\n".join(rows), head="Epoch,Stage\n")
    assert [stage for _, _, stage in stages(recording)] == expected
