"""BIDS data sets. mne-bids writes one, and judges what is read from it."""

import os
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import pytest

import edf2arrow as ea
from helpers import events, lake_of, put, written
from makers import make, night, noise, signal

pytestmark = pytest.mark.filterwarnings("ignore::edf2arrow.Edf2ArrowWarning")

LABELS = ["C3", "C4", "Cz", "Pz"]
ID = "sub-01_ses-a_task-rest_eeg"
FILE = f"ds/sub-01/ses-a/eeg/{ID}.edf"


def four_channels(**fields):
    signals = [signal(label, noise(640, seed), 64) for seed, label in enumerate(LABELS)]
    return make(signals, **fields)


def one_event(text):
    return f"onset\tduration\ttrial_type\n1\t2\t{text}\n"


def rows(source, query):
    return source.sql(query).to_pylist()


def labels(recording):
    return recording.channels()["label"].to_pylist()


@pytest.fixture
def data_set():
    """One recording, whose tables lie at several levels. Its C4 is bad."""
    put(FILE, four_channels())
    put("ds/participants.tsv", "\ufeffparticipant_id\tage\thand\r\nsub-01 \t30\tn/a\r\n")
    put("ds/sub-01/sub-01_sessions.tsv", "session_id\tage\tdrug\nses-a\t31\toff\nses-b\t32\ton\n")
    put("ds/task-rest_events.tsv", one_event("from the root"))
    put("ds/task-other_events.tsv", one_event("of another task"))
    put("ds/channels.tsv", "name\tstatus\nC3\tgood\nC4\tbad\nCz\tgood\nPz\tn/a\n")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("datatype", ["eeg", "ieeg"])
@pytest.mark.parametrize("anonymize", [None, {"daysback": 36_000}], ids=["dated", "shifted"])
def test_mne_bids_reads_the_same_events_bad_channels_and_start(datatype, anonymize):
    mne_bids = pytest.importorskip("mne_bids")
    import mne

    put("raw.edf", four_channels())
    raw = mne.io.read_raw_edf("raw.edf")
    if datatype == "ieeg":
        raw.set_channel_types(dict.fromkeys(LABELS, "seeg"))
    raw.info["bads"] = ["Cz"]
    raw.set_annotations(mne.Annotations([1.5, 4], [0.5, 0], ["left", "right"]))
    path = mne_bids.BIDSPath("007", "a", "tap", run=1, datatype=datatype, root="ds")
    path = mne_bids.write_raw_bids(raw, path, anonymize=anonymize, format="EDF")
    judge = mne_bids.read_raw_bids(path)

    lake = lake_of("ds", "lake", bids=True)
    recording = lake[path.fpath.stem]
    expected = [(a["onset"], a["duration"], a["description"]) for a in judge.annotations]
    assert [(onset, length or 0, text) for onset, length, text in events(recording)] == expected
    assert recording.start_time == judge.info["meas_date"].replace(tzinfo=None)
    bad = rows(lake, "select label from channel_attributes where status = 'bad'")
    assert [row["label"] for row in bad] == judge.info["bads"]
    assert rows(lake, "select subject, task from attributes") == [{"subject": "007", "task": "tap"}]


@pytest.mark.parametrize("source", [".", "ds", "ds/sub-01", FILE, "ds/*/*/eeg/*.edf"])
def test_any_part_of_a_data_set_finds_the_tables_above_it(data_set, source):
    archive = ea.open_archive(source, bids=True)
    assert events(archive[ID]) == [(1, 2, "from the root")]
    found = rows(archive, "select subject, session, run, age, hand, drug from attributes")
    assert list(found[0].values()) == ["01", "a", None, 31, None, "off"]


def test_the_working_folder_may_lie_inside_a_data_set(data_set, monkeypatch):
    monkeypatch.chdir("ds/sub-01/ses-a")
    assert events(ea.open_archive(".", bids=True)[ID]) == [(1, 2, "from the root")]


def test_only_the_nearest_and_most_specific_table_counts(data_set):
    put("ds/sub-01/sub-01_events.tsv", one_event("general"))
    put("ds/sub-01/sub-01_task-rest_events.tsv", one_event("specific"))
    put("ds/sub-01/ses-a/sub-01_run-1_events.tsv", one_event("of a run"))
    assert events(ea.open_archive("ds", bids=True)[ID]) == [(1, 2, "specific")]
    put("ds/sub-01/sub-01_ses-a_events.tsv", one_event("rival"))
    assert "BIDS allows only one" in ea.convert("ds", "lake", bids=True).failed[0].reason


@pytest.mark.parametrize(("source", "listings"), [("ds", 0), ("ds/sub-01/ses-a/eeg", 3)])
def test_another_filesystem_lists_each_folder_once(data_set, source, listings, monkeypatch):
    put(FILE.replace("rest", "other"), four_channels())
    memory = fsspec.filesystem("memory")
    top = f"/{Path.cwd().name}"
    memory.put("ds", f"{top}/ds", recursive=True)
    listed = Counter()
    usual_find = memory.find

    def find(path, maxdepth=None, **options):
        listed[path, maxdepth] += 1
        return usual_find(path, maxdepth=maxdepth, **options)

    monkeypatch.setattr(memory, "find", find)
    lake = lake_of(f"{top}/{source}", "lake", bids=True, source_filesystem=memory)
    assert list(listed.values()) == [1] * (1 + listings)
    assert events(lake[ID]) == [(1, 2, "from the root")]
    assert rows(lake, "select distinct age from attributes") == [{"age": 31}]


def test_acq_time_replaces_only_a_placeholder_and_the_bytes_come_back(data_set, cli):
    scans = f"filename\tacq_time\neeg/{ID}.edf\t1921-02-03T04:05:06.5\n"
    put("ds/sub-01/ses-a/sub-01_ses-a_scans.tsv", scans)
    assert "another day" in cli("convert", "ds", "dated", "--bids").output
    assert ea.open_lake("dated")[ID].start_time == ea.open(FILE).start_time
    put(FILE, written(ea.open(FILE).anonymize()))
    lake = lake_of("ds", "lake", bids=True)
    assert str(lake[ID].start_time) == "1921-02-03 04:05:06.500000"
    cli("rebuild", "lake", ID, "back.edf", "--original")
    assert Path("back.edf").read_bytes() == Path(FILE).read_bytes()
    assert ea.convert("ds", "lake", bids=True).skipped


def test_what_is_left_out_is_named(data_set, cli):
    put(f"ds/derivatives/clean/sub-01/eeg/{ID}.edf", night())
    put("ds/sourcedata/raw.edf", night())
    put("ds/.git/annex/objects/x/MD5E-s1.edf", night())
    put("ds/code/test.edf", night())
    put("ds/sub-02/eeg/sub-02_task-rest_eeg.vhdr", "")
    put("ds/sub-02/eeg/sub-02_task-rest_eeg.vmrk", "")
    said = cli("convert", "ds", "lake", "--bids").output
    assert ea.open_lake("lake").ids == [ID]
    assert "1 recording in derivatives/" in said
    assert "1 recording in sourcedata/" in said
    assert "code/test.edf" in said
    assert "1 recording in other formats than EDF and BDF: sub-02_task-rest_eeg.vhdr" in said
    assert ea.open_archive("ds/derivatives/clean", bids=True).ids == [ID]


@pytest.mark.parametrize("path", [FILE, "ds/participants.tsv", "ds/task-rest_events.tsv"])
@pytest.mark.parametrize("is_link", [True, False])
def test_a_file_that_datalad_has_not_fetched_says_so(data_set, path, is_link):
    os.remove(path)
    if is_link:
        os.symlink("../../.git/annex/objects/KG/21/MD5E-s1--71.edf/MD5E-s1--71.edf", path)
    else:
        put(path, "/annex/objects/MD5E-s1--71.edf\n")
    assert "`datalad get`" in ea.convert("ds", "lake", bids=True).failed[0].reason


def test_a_participant_with_two_different_rows_fails_alone(data_set):
    put("ds/sub-02/eeg/sub-02_task-x_eeg.edf", night())
    put("ds/participants.tsv", "participant_id\tage\nsub-01\t30\nsub-02\t5\nsub-02\t6\n")
    report = ea.convert("ds", "lake", bids=True, jobs=1)
    assert "'02' twice" in report.failed[0].reason
    assert ea.open_lake("lake").ids == [ID]


def test_several_data_sets_keep_their_recordings_apart(data_set):
    put(FILE.replace("ds/", "other/"), night())
    found = rows(ea.open_archive(".", bids=True), "select * from attributes order by dataset")
    assert [row["recording_id"] for row in found] == [f"ds__{ID}", f"other__{ID}"]
    assert [row["age"] for row in found] == [31, None]


def test_without_the_flag_there_is_only_a_hint(data_set, cli):
    assert "--bids" in cli("convert", "ds", "lake").output
    assert ea.open_lake("lake").ids == [f"sub-01__ses-a__eeg__{ID}"]


def test_channels_are_matched_without_their_type_and_unknown_ones_are_named(data_set, cli):
    put(FILE, make([signal(f"EEG {label}", noise(64, 1), 64) for label in LABELS[:2]]))
    assert "lacks: 'Cz', 'Pz'" in cli("convert", "ds", "lake", "--bids", "--drop-bad").output
    assert labels(ea.open_lake("lake")[ID]) == ["EEG C3"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["C3", "Cz", "Pz"]),
        ({"missing": "null"}, LABELS),
        ({"channels": "C4,C3", "missing": "skip"}, ["C3"]),
        ({"channels": "C4,C3", "missing": "null"}, ["C4", "C3"]),
        ({"channels": "C4,C3", "exclude": "C4"}, ["C3"]),
        ({"montage": "C3-C4,C3-Cz", "missing": "skip"}, ["C3-Cz"]),
    ],
)
def test_a_bad_channel_counts_as_missing(data_set, options, expected):
    recording = lake_of("ds", "lake", bids=True, drop_bad=True, **options)[ID]
    assert labels(recording) == expected
    if "C4" in expected:
        assert np.isnan(recording.samples("C4")).all()


@pytest.mark.parametrize("options", [{"channels": "C3,C4"}, {"montage": "C3-C4"}])
def test_a_bad_channel_that_is_asked_for_is_an_error(data_set, options):
    report = ea.convert("ds", "lake", bids=True, drop_bad=True, **options)
    assert "--missing" in report.failed[0].reason


def test_an_average_from_a_lake_leaves_bad_channels_out(data_set):
    epochs = lake_of("ds", "lake", bids=True).epochs(10, montage="C3-AVG", drop_bad=True)
    good = np.array([ea.open(FILE).samples(label) for label in ("C3", "Cz", "Pz")])
    assert np.allclose(epochs[0]["data"][0], good[0] - good.mean(0), atol=0.01)


@pytest.mark.parametrize(
    ("options", "good"),
    [
        ({"channel_map": "swap.csv"}, ["C4", "Cz", "Pz"]),
        ({"montage": "C3-C4,C3-Cz"}, ["C3-Cz"]),
    ],
)
def test_a_status_follows_its_signal_into_a_lake(data_set, options, good):
    put("swap.csv", "label,name\nC3,C4\nC4,C3\n")
    lake = lake_of("ds", "lake", bids=True, **options)
    assert list(lake.epochs(10, drop_bad=True).channels) == good
