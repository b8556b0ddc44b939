"""Dropping and correcting windows, and attributes as conditions, columns and targets."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import edf2arrow as ea
from helpers import lake_of

RATE = 50
STAGES = ["W"] * 3 + ["N1", "W", "N2", "R"] + ["W"] * 3
FIELDS = "{diagnosis}/{subject}_*"


def recording():
    """Return 20 s with a spike at 6.5 s, a flat stretch from 10 to 12 s, and stages of 2 s."""
    a, b = np.random.default_rng(0).normal(40, 10, (2, 20 * RATE))
    a[325] = 900
    b[500:600] = 3
    marks = [(2 * n, 2, f"Sleep stage {stage}") for n, stage in enumerate(STAGES)]
    marks += [(onset, None, "tone") for onset in range(1, 19)]
    table = {"time": np.arange(len(a)) / RATE, "A": a, "B": b}
    return ea.from_tables([table], annotations=marks, units={"*": "uV"})


@pytest.fixture(params=["lake", "corpus"])
def cohort(request):
    """Return a lake or a folder, and the options that give a command its attributes."""
    for name in ("well/007_1", "well/s2_1", "ill/s3_1", "other/s4_1"):
        Path("corpus", name).parent.mkdir(parents=True, exist_ok=True)
        ea.write_edf(recording(), f"corpus/{name}.edf")
    Path("people.csv").write_text("subject,age,bmi\n007,30,20.5\ns2,n/a,\ns3,50,31\ns4,9,17\n")
    sources = {"path_fields": FIELDS, "attributes": "people.csv"}
    if request.param == "lake":
        return lake_of("corpus", "lake", **sources), ["lake"]
    words = ["corpus", "--path-fields", FIELDS, "--attributes", "people.csv"]
    return ea.open_archive("corpus", jobs=1, **sources), words


@pytest.mark.parametrize(
    ("offset", "baseline"), [(-0.2, (None, 0)), (-0.2, (-0.15, 0.05)), (-0.215, (-0.2, None))]
)
def test_reject_flat_and_baseline_agree_with_mne(offset, baseline):
    mne = pytest.importorskip("mne")
    rec = recording()
    samples = np.array([rec.samples(name, values="float64") for name in "AB"])
    raw = mne.io.RawArray(samples, mne.create_info(2, RATE, "eeg"), verbose="error")
    events = np.array([[onset * RATE, 0, 1] for onset in range(1, 19)])
    limits = {"reject": {"eeg": 500}, "flat": {"eeg": 1}}
    theirs = mne.Epochs(
        raw, events, None, offset, offset + 0.98, baseline, preload=True, verbose="error", **limits
    )
    ours = rec.epochs(1, around="tone", offset=offset, baseline=baseline, reject=500, flat=1)
    assert len(ours) == 16
    np.testing.assert_allclose(ours[:]["data"], theirs.get_data(), atol=1e-4)


def test_clipping_follows_scaling_and_rejecting_precedes_it():
    whole = recording().epochs(2, scale="robust")[:]["data"]
    cleaned = recording().epochs(2, scale="robust", clip=1.5, reject=500)[:]["data"]
    np.testing.assert_array_equal(cleaned, np.delete(whole, 3, axis=0).clip(-1.5, 1.5))


def test_padding_is_no_amplitude_and_no_baseline():
    rec = recording().select("B")
    (item,) = rec.epochs(1, around=[0], offset=-0.5, short="pad", reject=55, baseline=(None, None))
    assert not item["data"][..., :25].any()
    assert item["data"][..., 25:].mean() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("classes", [None, "aasm"])
def test_features_drop_the_same_windows_as_epochs(classes):
    options = {"classes": classes, "trim_wake": 3, "reject": 500, "flat": 1}
    assert recording().epochs(2, **options).table["onset"].to_pylist() == [4, 8, 12, 14]
    assert recording().features(2, **options)["onset"].unique().to_pylist() == [4, 8, 12, 14]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reject": 0}, "above 0"),
        ({"reject": 1, "flat": 2}, "below reject"),
        ({"trim_wake": -1}, "from 0"),
        ({"baseline": (-1, 0)}, "within the epoch"),
        ({"baseline": (0.001, 0.002)}, "no sample"),
    ],
)
def test_bad_cleaning_is_refused(options, message):
    with pytest.raises(ea.OptionError, match=message):
        recording().epochs(2, **options)


def test_the_commands_choose_label_and_count(cohort, cli):
    _, (source, *words) = cohort
    words += ["--where", "age >= 18", "--target", "diagnosis", "--columns", "subject,bmi"]
    words += ["--epoch", "2", "--reject", "500", "--flat", "1", "--trim-wake", "3", "--jobs", "1"]
    for command, out in (("epochs", "out"), ("features", "f.parquet")):
        report = json.loads(cli(command, source, out, *words, "--json").stdout)
        assert report["dropped"] == {"trim_wake": 8, "reject": 2, "flat": 2}
        assert report["class_names"] == ["ill", "other", "well"]
        assert report["targets"]["2"] == 4
    for table in (ea.open_epochs("out").table, pq.read_table("f.parquet")):
        rows = {(row["subject"], row["bmi"], row["target"]) for row in table.to_pylist()}
        assert rows == {("007", 20.5, 2), ("s3", 31, 0)}
    assert json.loads(pq.read_schema("f.parquet").metadata[b"class_names"])[2] == "well"


def test_numbers_stay_and_a_null_target_is_left_out(cohort):
    archive, _ = cohort
    with pytest.warns(Warning, match="1 recording without bmi"):
        epochs = archive.epochs(20, target="bmi", columns=["age"], labels="tone", jobs=1)
    assert sorted(epochs[:]["target"]) == [17, 20.5, 31]
    assert epochs[0]["age"] == 50
    assert len(epochs.failed) == 1
    with pytest.warns(Warning, match="1 recording without age"):
        report = archive.features("f.parquet", epoch=2, target="age", jobs=1)
    assert report.targets == {9: 10, 30: 10, 50: 10}
    assert report.failed.keys() == epochs.failed.keys()


def test_bad_choices_of_attributes_are_refused(cohort):
    archive, _ = cohort
    for options, message in [
        ({"target": "age", "classes": "aasm"}, "both set the target"),
        ({"columns": "subject,Label"}, "column of its own"),
        ({"columns": "subjct"}, "no attribute 'subjct'.*subject"),
        ({"where": "age > 99"}, "meets the condition"),
    ]:
        with pytest.raises(ea.OptionError, match=message):
            archive.epochs(2, **options)
    with pytest.raises(ea.OptionError, match="column of its own"):
        archive.features("f.parquet", columns="mean")


@pytest.mark.parametrize("name", ["clip", "reject", "flat", "trim_wake"])
@pytest.mark.parametrize("flag", [True, False, np.True_])
def test_a_flag_is_not_taken_for_a_limit(name, flag):
    with pytest.raises(ea.OptionError, match=f"{name} is .* Give a number"):
        recording().epochs(2, **{name: flag})


def test_an_attribute_is_not_taken_for_the_path_of_features(cohort):
    archive, _ = cohort
    with pytest.raises(ea.OptionError, match="'diagnosis' is an attribute"):
        archive.features(target="diagnosis", epoch=2)
    assert not Path("diagnosis").exists()
