"""Epochs over many recordings: classes, splits, sequences, shuffling and saving."""

import json
import multiprocessing
import os
import pickle
import re
import subprocess
import sys
from operator import itemgetter
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from scipy.signal import butter, sosfiltfilt

import edf2arrow as ea
from helpers import ROOT, lake_of
from makers import event, make, night, noise, signal, stamp

STAGES = ["W", "N1", "N2", "N2", "?", "N3", "R", "R"]


def scored(labels=("C3-M2", "E1-M2"), seed=0, first=0, onsets=range(17), rate=20, **fields):
    """Return a file with a trigger channel, and stages of 2 s from the second `first` on."""
    lists = [stamp(onset) for onset in onsets]
    lists[0] += b"".join(event(first + 2 * n, f"Sleep stage {s}", 2) for n, s in enumerate(STAGES))
    count = rate * len(lists)
    signals = [
        signal(label, noise(count, seed + n), rate, **fields) for n, label in enumerate(labels)
    ]
    kind = "C" if onsets[-1] == len(lists) - 1 else "D"
    return make([*signals, signal("Trigger", np.zeros(count), rate)], lists=lists, kind=kind)


@pytest.fixture
def lake():
    Path("raw").mkdir()
    Path("raw/a.edf").write_bytes(scored())
    Path("raw/b.edf").write_bytes(scored(["E1-M2", "C3-M2"], seed=2, first=0.5))
    Path("raw/c.edf").write_bytes(scored(seed=4, onsets=[*range(5), *np.arange(5.5, 17)]))
    return lake_of("raw", "lake")


def same(batch, other):
    """Tell whether two items or batches have the same keys and values."""
    if batch.keys() != other.keys():
        return False
    return all(np.array_equal(batch[key], other[key]) for key in batch)


def ids_and_onsets(batches):
    """Return the recording's id and the onset of each epoch."""
    pairs = []
    for batch in batches:
        pairs += zip(batch["recording_id"], batch["onset"].tolist(), strict=True)
    return pairs


def test_windows_lie_on_the_scorings_grid_in_one_shape(lake):
    epochs = lake.epochs(2, classes="aasm")
    assert epochs.channels == ["C3-M2", "E1-M2"]
    assert epochs[0]["data"].shape == (2, 40)
    table = epochs.table.to_pydict()
    assert table["recording_id"] == [*"a" * 7, *"b" * 7, *"c" * 6]
    assert table["onset"][7:] == [0.5, 2.5, 4.5, 6.5, 10.5, 12.5, 14.5, 0, 2, 6, 10, 12, 14]
    assert table["target"][7:] == [0, 1, 2, 2, 3, 4, 4, 0, 1, 2, 3, 4, 4]
    for number, (id, onset) in enumerate(ids_and_onsets(epochs)):
        window = lake[id].slice(onset, onset + 2)
        assert np.array_equal(
            epochs[number]["data"], [window.samples(name) for name in epochs.channels]
        )
    assert same(ea.open_archive("raw").epochs(2, classes="aasm")[:], epochs[:])
    features = lake["b"].features(2, classes="aasm").to_pydict()
    assert features["onset"][::3] == table["onset"][7:14]
    assert features["target"][::3] == table["target"][7:14]


def test_windows_that_straddle_the_scoring_are_warned_of(lake):
    for action in (lake["b"].epochs, lake["b"].features, lake.epochs):
        with pytest.warns(ea.Edf2ArrowWarning, match="straddle"):
            action(2)
    assert len(lake["a"].epochs(2)) == 8
    assert len(lake["a"].epochs(1)) // 2 == 8


def test_stages_that_contradict_each_other_get_no_epoch():
    recording = ea.open(scored()).with_annotations([(4, 2, "Sleep stage R"), (12, 2, "REM")])
    with pytest.warns(ea.Edf2ArrowWarning, match="overlap"):
        onsets = recording.epochs(2, classes="aasm").table["onset"].to_pylist()
    assert 4 not in onsets
    assert onsets[:2] == [0, 2]
    assert onsets[-2:] == [12, 14]


def test_a_stage_goes_on_after_one_that_is_nested_in_it():
    marks = [(0, 12, "Sleep stage W"), (2, 2, "Sleep stage 2"), (6, 2, "Sleep stage ?")]
    recording = ea.open(scored()).with_annotations(marks, replace=True)
    with pytest.warns(ea.Edf2ArrowWarning, match="overlap in 2"):
        table = recording.epochs(2, classes="aasm").table.to_pydict()
    assert table["onset"] == [0, 4, 8, 10]
    assert table["target"] == [0] * 4


@pytest.mark.parametrize(("onsets", "count"), [((1, 3, 5), 3), ((1, 3, 7), 8)])
def test_the_last_of_a_mark_for_each_epoch_lasts_one_epoch(onsets, count):
    marks = [(at, None, f"Sleep stage {stage}") for at, stage in zip(onsets, "W2R", strict=True)]
    recording = ea.open(scored()).with_annotations(marks, replace=True)
    assert len(recording.epochs(2, classes="aasm")) == count


@pytest.mark.parametrize("montage", [None, "C3-M2"])
@pytest.mark.parametrize(("live", "scale"), [(0, "robust"), (0, "standard"), (100, "robust")])
def test_what_a_filter_leaves_of_a_flat_channel_is_not_blown_up(live, scale, montage):
    samples = np.append(noise(100, 0)[:live], np.full(4000 - live, 37))
    content = make([signal("M2-C3", samples, 20, unit="mV")], lists=list(map(stamp, range(200))))
    lake = lake_of(content, "lake", id="a")
    options = {"bandpass": (1, 5), "montage": montage}
    with pytest.warns(ea.Edf2ArrowWarning, match="flat"):
        scaled = lake.epochs(2, scale=scale, **options)[:]["data"]
    np.testing.assert_allclose(scaled, lake.epochs(2, **options)[:]["data"], atol=1e-3)


def test_classes_by_pattern():
    marks = [
        (0, 1, "seiz"),
        (2.5, 0.4, "seiz"),
        (2.7, 0.4, "fnsz"),
        (4, 1.1, "seiz"),
        (4.5, 1.5, "art"),
    ]
    recording = ea.open(scored()).with_annotations([*marks, (9, None, "seiz")], replace=True)

    def targets(**options):
        table = recording.epochs(2, classes={"seiz|fnsz": 1, "art": 2}, **options).table
        return dict(zip(table["onset"].to_pylist(), table["target"].to_pylist(), strict=True))

    assert targets() == {0: 1, 4: 2}
    assert targets(min_overlap=0.3) == {0: 1, 2: 1, 4: 2}
    assert targets(min_overlap=0.31) == targets()
    assert list(targets(min_overlap=0, background=0).values()) == [1, 1, 2, 0, 1, 0, 0, 0]
    with pytest.warns(ea.Edf2ArrowWarning, match="no annotation matches the classes 'x'"):
        recording.epochs(2, classes={"x": 1})


def test_values_equal_scipys_on_the_derived_signal():
    content = scored(["EEG C3-REF", "EEG A2-REF"], unit="mV")
    lake = lake_of(content, "lake", id="a", values="digital")
    derived = 1000.0 * (noise(340, 0) - noise(340, 1))
    filtered = sosfiltfilt(butter(4, [1, 5], "bandpass", fs=20, output="sos"), derived)
    low, median, high = np.percentile(filtered, [25, 50, 75])
    for scale, expected in {
        None: filtered,
        "robust": (filtered - median) / (high - low),
        "standard": (filtered - filtered.mean()) / filtered.std(),
    }.items():
        epochs = lake.epochs(
            2, montage="C4-M1|C3-M2", bandpass=(1, 5), scale=scale, values="float64"
        )
        np.testing.assert_allclose(epochs[:]["data"].ravel(), expected[:320], rtol=1e-8, atol=1e-8)


def test_a_recording_that_does_not_fit_is_reported_or_masked(lake):
    lake_of(scored(["C3-M2"]), "lake", id="few")
    lake_of(scored(rate=10), "lake", id="slow")
    lake_of(night(), "lake", id="mixed")
    with pytest.warns(ea.Edf2ArrowWarning, match="Left out"):
        failed = lake.epochs(2, classes="aasm").failed
    assert "lacks E1-M2" in failed["few"]
    assert "10 Hz" in failed["slow"]
    assert "one rate" in failed["mixed"]
    with pytest.warns(ea.Edf2ArrowWarning, match="E1-M2"):
        epochs = lake.epochs(
            2, ids=["a", "few"], channels="E1-M2,C3-M2", missing="null", scale="robust"
        )
    for each in (epochs, epochs.save("out", jobs=1)):
        last = each[-1]
        assert each[0]["channel_mask"].tolist() == [True, True]
        assert last["channel_mask"].tolist() == [False, True]
        assert np.isnan(last["data"]).all(axis=1).tolist() == [True, False]


def test_the_table_reads_no_samples_and_gives_a_split(lake):
    epochs = lake.epochs(2, classes="aasm")
    expected = epochs[[8, 0, 8, -1]]
    assert ids_and_onsets([expected]) == [("b", 2.5), ("a", 0), ("b", 2.5), ("c", 14)]
    assert same(epochs.subset([0, 8, -1]).subset(np.array([1, 0, 1, 2]))[:], expected)
    epochs.close()
    os.rename("lake/signals", "elsewhere")
    chosen = lake.sql(
        "select item from e where recording_id = 'b' and target = 2", tables={"e": epochs.table}
    )
    assert epochs.subset(chosen["item"]).table["onset"].to_pylist() == [4.5, 6.5]
    assert len(epochs.subset(epochs.table["target"].to_numpy() == 4)) == 6
    assert len(epochs.subset([])) == 0
    assert len(epochs.subset([]).table) == 0
    with pytest.raises(IndexError):
        epochs.subset([20])


@pytest.mark.parametrize("saved", [False, True])
def test_sequences_never_cross_a_gap_a_dropped_epoch_or_a_recording(lake, saved):
    epochs = lake.epochs(2, classes="aasm")
    if saved:
        epochs = epochs.save("out", jobs=1)
    runs = epochs.sequences(3)
    assert runs.table["onset"].to_pylist() == [0, 2, 10, 0.5, 2.5, 10.5, 10]
    assert runs[1]["target"].tolist() == [1, 2, 2]
    assert runs[3]["recording_id"] == "b"
    assert np.array_equal(runs[1:3]["data"], [epochs[1:4]["data"], epochs[4:7]["data"]])
    assert len(epochs.subset([0, 1, 3]).sequences(2)) == 1
    assert epochs.sequences(2, step=2).table["onset"].to_pylist()[:3] == [0, 4, 10]
    assert sum(len(batch["data"]) for batch in runs.shuffled(0, batch_size=2)) == 7


@pytest.mark.parametrize("saved", [False, True])
def test_shuffled_gives_each_epoch_once_across_shards(lake, saved):
    epochs = lake.epochs(0.1, classes="aasm")
    if saved:
        epochs = epochs.save("out", jobs=1)
    data = dict(zip(ids_and_onsets(epochs), epochs[:]["data"], strict=True))

    def drawn(seed, **options):
        return list(epochs.shuffled(seed, batch_size=16, buffer_bytes=1600, **options))

    batches = drawn(1)
    assert ids_and_onsets(batches) == ids_and_onsets(drawn(1))
    assert ids_and_onsets(batches) != ids_and_onsets(drawn(2))
    assert {len(batch["data"]) for batch in batches[:-1]} == {16}
    assert np.mean([len(set(batch["recording_id"])) for batch in batches]) > 2.5
    assert np.array_equal(
        np.concatenate([b["data"] for b in batches]), [data[k] for k in ids_and_onsets(batches)]
    )
    shards = [ids_and_onsets(drawn(1, shard=n, shards=3)) for n in range(3)]
    assert sorted(key for shard in shards for key in shard) == sorted(data)
    assert sorted(ids_and_onsets(batches)) == sorted(data)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts open files in /proc")
def test_open_files_are_bounded_and_close_frees_them():
    Path("raw").mkdir()
    for number in range(20):
        Path(f"raw/r{number}.edf").write_bytes(scored(seed=number))

    def open_file_count():
        paths = (os.path.realpath(path) for path in Path("/proc/self/fd").iterdir())
        return sum(path.startswith(os.getcwd()) for path in paths)

    from_lake = lake_of("raw", "lake").epochs(2, lowpass=5)
    for epochs in (from_lake, ea.open_archive("raw").epochs(2), from_lake.save("out", jobs=1)):
        with epochs:
            assert len(epochs[::-1]["data"]) == 160
            assert open_file_count() <= 6
        assert open_file_count() == 0


def test_saved_epochs_are_plain_arrow_and_pickle_for_workers(lake):
    epochs = lake.epochs(2, classes="aasm", labels="Sleep", lowpass=5)
    saved = epochs.save("out", jobs=2)
    assert same(saved[:], epochs[:])
    assert same(saved[9], epochs[9])
    assert saved.table == epochs.table
    table = ds.dataset("out", format="arrow").to_table()
    assert isinstance(table["data"].type, pa.FixedShapeTensorType)
    assert np.array_equal(table["data"].combine_chunks().to_numpy_ndarray(), epochs[:]["data"])
    document = json.loads(Path("out/_epochs.json").read_text())
    jsonschema.validate(document, json.loads((ROOT / "schemas/epochs.schema.json").read_text()))
    assert document["made"]["transforms"] == {"lowpass": "5"}
    # The pickle names its folder, whose length depends on where the tests run.
    assert len(pickle.dumps(saved).replace(bytes(Path.cwd()), b"")) < 2000
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert all(same(item, epochs[9]) for item in pool.map(itemgetter(9), [saved, epochs]))


def test_a_rerun_resumes_and_nothing_else_is_replaced_unasked(cli, lake):
    words = ["epochs", "lake", "out", "--epoch", 2, "--classes", "aasm", "--jobs", 1]
    assert "holds 20 epochs from 3 recordings" in cli(*words).stdout
    Path("out/b.arrow").unlink()
    Path("out/mine.arrow").write_text("mine")
    with pytest.raises(ea.SourceError, match=r"b\.arrow"):
        ea.open_epochs("out")[8]
    kept = Path("out/a.arrow").stat().st_mtime_ns
    assert json.loads(cli(*words, "--json").stdout)["targets"]["2"] == 5
    assert Path("out/a.arrow").stat().st_mtime_ns == kept
    assert len(ea.open_epochs("out")[:]["data"]) == 20
    for more in (["--scale", "robust"], ["--id", "a"]):
        assert "--overwrite" in cli(*words, *more, status=1).stderr
    lake_of(scored(seed=50), "lake", id="a", overwrite=True)
    assert "a.arrow" in cli(*words, status=1).stderr
    cli(*words, "--id", "a", "--overwrite")
    assert sorted(os.listdir("out")) == ["_epochs.json", "a.arrow", "mine.arrow"]
    lake_of(scored(), "lake", id="mine")
    assert "in the way" in cli(*words, "--overwrite", status=1).stderr
    with pytest.raises(ea.WriteError, match="read from"):
        ea.open_epochs("out").subset([0]).save("out", overwrite=True)
    assert Path("out/mine.arrow").read_text() == "mine"


def test_the_example_trains_on_mixed_labels_and_scoring_files():
    Path("raw").mkdir()
    labels = [["C4-M1"], ["EEG C3-A2"], ["EEG C4-REF", "EEG A1-REF"], ["M2-C3"]]
    stages = np.repeat(["W", "N2", "N3", "R", "N1"], 3)
    for number, names in enumerate(labels):
        rate = (100, 128)[number % 2]
        hertz = np.repeat([10, 13, 2, 6, 20], 90 * rate)
        wave = 500 * np.sin(2 * np.pi * hertz * np.arange(450 * rate) / rate)
        signals = [
            signal(n, noise(450 * rate, number + k, 300) + wave * (k == 0), rate)
            for k, n in enumerate(names)
        ]
        Path(f"raw/s{number}_1.edf").write_bytes(make(signals, patient=f"P{number} X X X"))
        rows = "".join(f"{30 * n},30,Sleep stage {stage}\n" for n, stage in enumerate(stages))
        if number % 2:
            Path(f"raw/s{number}_1.txt").write_text("\n".join(stages))
        else:
            Path(f"raw/s{number}_1.csv").write_text(f"onset,duration,text\n{rows}")
    command = [sys.executable, ROOT / "examples/train_sleep_stager.py", "raw", "out"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert re.fullmatch(
        r"45 epochs to train, 15 to test: accuracy (1\.00|0\.9\d)\n", result.stdout
    ), result


def test_annotations_of_many_recordings_are_no_flag(lake):
    with pytest.raises(ea.OptionError, match="names scoring files"):
        lake.epochs(2, annotations=True)
    with pytest.raises(ea.OptionError, match="annotations must be a path"):
        lake.features("f.parquet", annotations=True)


def test_a_lake_checks_the_arguments_of_the_methods_it_inherits(lake):
    script = "import edf2arrow as ea; ea.open_lake('lake').epochs(2, ids=object())"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "OptionError: Archive.epochs: ids is of type object" in said


@pytest.mark.filterwarnings("ignore:.*straddle")
def test_short_windows_of_many_recordings_are_padded_as_those_of_one(lake):
    epochs = lake.epochs(2, ids=["a", "c"], short="pad")
    alone = [lake[id].drop("Trigger").epochs(2, short="pad")[:] for id in "ac"]
    for each in (epochs, epochs.save("out", jobs=1)):
        for key in ("data", "mask", "onset"):
            assert np.array_equal(each[:][key], np.concatenate([own[key] for own in alone]))
    assert not epochs[:]["mask"].all()


@pytest.mark.parametrize("table", [pa.table, pd.DataFrame, dict])
def test_a_table_of_events_is_for_one_recording(lake, table):
    with pytest.raises(ea.OptionError, match=r"around is (a table|of type Table)"):
        lake.epochs(2, around=table({"onset": [1.0]}))


def test_columns_that_the_table_shares_with_features_mean_the_same(lake):
    lake.features("f.parquet", 2, classes="aasm", channels="C3-M2", jobs=1)
    tables = {"e": lake.epochs(2, classes="aasm").subset([19, 8]).table}
    tables["f"] = pq.read_table("f.parquet")
    joined = lake.sql("select item, epoch from e natural join f order by item", tables=tables)
    assert joined.to_pydict() == {"item": [0, 1], "epoch": [5, 1]}
