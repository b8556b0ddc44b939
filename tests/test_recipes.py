"""The commands of docs/recipes.md give the right epochs from a small tree of each archive."""

import os
import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

import edf2arrow as ea
from helpers import ROOT, put
from makers import event, make, noise, signal, stamp

CHAINS = [
    "FP1 F7 T7 P7 O1",
    "FP2 F8 T8 P8 O2",
    "FP1 F3 C3 P3 O1",
    "FP2 F4 C4 P4 O2",
    "FZ CZ PZ",
]
ELECTRODES = sorted({name for chain in CHAINS for name in chain.split()})
PAIRS = [f"{first}-{second}" for chain in CHAINS for first, second in pairwise(chain.split())]
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """Keep the work in this process, since starting workers takes longer than these files do."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)


def signals(labels, rate, seconds):
    """Describe signals of noise. Those with one label have the same samples."""
    return [signal(label, noise(rate * seconds, labels.index(label)), rate) for label in labels]


def follow(heading, cli):
    """Save the sheets and run the commands of one recipe, and return its epochs."""
    page = (ROOT / "docs/recipes.md").read_text("utf-8")
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    for kind, name, text in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", section, re.S | re.M):
        if name:
            put(name, text)
        if kind == "text":
            for path in text.split():
                assert Path(path).exists()
        if kind == "console":
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line)
                assert program == "edf2arrow"
                cli(*arguments)
    return ea.open_epochs("epochs")


def targets(epochs):
    """Return the targets in order, for each pair of a file's name and its subject."""
    found = {}
    for row in epochs.table.to_pylist():
        name = row["recording_id"].split("__")[-1]
        found.setdefault((name, row["subject"]), []).append(row["target"])
    return found


def write_cassette(name, scorer, stages):
    """Write a recording and its hypnogram. `stages` has pairs of a text and a duration."""
    onset = 0
    scoring = stamp(0)
    for text, duration in stages:
        scoring += event(onset, text, duration)
        onset += duration
    fast = signals(["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], 100, onset)
    slow = signals(["Resp oro-nasal", "Event marker"], 1, onset)
    stem = f"sleep-edfx/sleep-cassette/{name}"
    put(f"{stem}0-PSG.edf", make(fast + slow))
    put(f"{stem}{scorer}-Hypnogram.edf", make([], lists=[scoring], duration=0))


def test_sleep_edf(cli):
    sleep = [(f"Sleep stage {stage}", 30) for stage in "1234R?"]
    write_cassette("SC4001E", "C", [("Sleep stage W", 1890), *sleep])
    write_cassette("SC4002E", "C", [("Movement time", 30), ("Sleep stage R", 60)])
    write_cassette("SC4261F", "M", [("Sleep stage 2", 60)])
    epochs = follow("Sleep-EDF", cli)
    assert targets(epochs) == {
        ("SC4001E0-PSG", "00"): [0] * 60 + [1, 2, 3, 3, 4],
        ("SC4002E0-PSG", "00"): [4, 4],
        ("SC4261F0-PSG", "26"): [2, 2],
    }
    assert epochs[0]["data"].shape == (2, 3000)


def write_shhs(visit, subject, rate, stages):
    name = f"shhs{visit}/shhs{visit}-{subject}"
    seconds = 30 * len(stages)
    channels = signals(["EEG(sec)", "EEG"], rate, seconds) + signals(["SaO2"], 1, seconds)
    put(f"shhs/polysomnography/edfs/{name}.edf", make(channels))
    events = [
        ("", "Recording Start Time", 0, seconds),
        ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 12.5, 10),
        *(("Stages|Stages", stage, 30 * index, 30) for index, stage in enumerate(stages)),
    ]
    scored = "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{text}</EventConcept>"
        f"<Start>{onset}</Start><Duration>{duration}</Duration></ScoredEvent>"
        for kind, text, onset, duration in events
    )
    put(
        f"shhs/polysomnography/annotations-events-nsrr/{name}-nsrr.xml",
        '<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><EpochLength>30</EpochLength>'
        f"<ScoredEvents>{scored}</ScoredEvents></PSGAnnotation>",
    )


def test_nsrr(cli):
    write_shhs(1, 200001, 125, ["Wake|0", "Stage 1 sleep|1", "Stage 2 sleep|2"])
    write_shhs(1, 200077, 125, ["Stage 3 sleep|3", "Stage 4 sleep|4"])
    write_shhs(2, 200077, 128, ["Unscored|9", "REM sleep|5"])
    epochs = follow("NSRR", cli)
    assert targets(epochs) == {
        ("shhs1-200001", "200001"): [0, 1, 2],
        ("shhs1-200077", "200077"): [3, 3],
        ("shhs2-200077", "200077"): [4],
    }
    assert epochs.table["visit"].to_pylist() == [1, 1, 1, 1, 1, 2]
    assert epochs[0]["data"].shape == (1, 3000)


def write_tusz(split, subject, montage, rate, row):
    reference = "LE" if montage.endswith("le") else "REF"
    names = [OLD_NAMES.get(name, name) for name in ELECTRODES]
    if not montage.endswith("_a"):
        names += ["A1", "A2"]
    labels = [f"EEG {name}-{reference}" for name in [*names, "T1", "T2", "EKG1", "30", "31", "32"]]
    stem = f"tusz/edf/{split}/{subject}/s001_2002/{montage}/{subject}_s001_t000"
    put(f"{stem}.edf", make(signals(labels, rate, 16) + signals(["IBI"], 1, 16)))
    head = (
        f"# version = csv_v1.0.0\n# bname = {subject}_s001_t000\n# duration = 16.00 secs\n#\n"
        "channel,start_time,stop_time,label,confidence\n"
    )
    put(f"{stem}.csv_bi", f"{head}TERM,{row},1.0000\n")
    put(f"{stem}.csv", f"{head}FP1-F7,0.0000,16.0000,bckg,1.0000\n")


def test_tuh(cli):
    write_tusz("train", "aaaaaaac", "02_tcp_le", 250, "5.0000,13.0000,seiz")
    write_tusz("train", "aaaaaaag", "03_tcp_ar_a", 256, "0.0000,16.0000,bckg")
    write_tusz("dev", "aaaaaajy", "01_tcp_ar", 400, "0.0000,8.0000,seiz")
    epochs = follow("TUH", cli)
    assert targets(epochs) == {
        ("aaaaaaac_s001_t000", "aaaaaaac"): [0, 1, 1, 0],
        ("aaaaaaag_s001_t000", "aaaaaaag"): [0, 0, 0, 0],
    }
    assert epochs[0]["data"].shape == (18, 800)


def write_case(case, seizures, labels):
    """Write a case's folder. `seizures` has each file's pairs of a start and an end."""
    summary = "Data Sampling Rate: 256 Hz\n*************************\n"
    for name, spans in seizures.items():
        put(f"chbmit/{case}/{name}.edf", make(signals(labels, 256, 12)))
        summary += f"\nFile Name: {name}.edf\nNumber of Seizures in File: {len(spans)}\n"
        for start, end in spans:
            put(f"chbmit/{case}/{name}.edf.seizures", b"\0\xec")
            summary += f"Seizure Start Time: {start} seconds\nSeizure End Time: {end} seconds\n"
    put(f"chbmit/{case}/{case}-summary.txt", summary)


def test_chb_mit(cli):
    usual = [*PAIRS, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8"]
    write_case("chb01", {"chb01_01": [], "chb01_03": [(4, 8)]}, usual)
    write_case("chb12", {"chb12_27": [(0, 4)]}, ["F7-CS2", "T7-CS2"])
    write_case("chb17", {"chb17a_03": [(0, 7)]}, [*usual, "-", "-"])
    write_case("chb21", {"chb21_19": [(8, 12)]}, usual)
    write_case("chb24", {"chb24_01": [(0, 4)]}, usual)
    # The last case's summary does not list all of its files.
    put("chbmit/chb24/chb24_02.edf", make(signals(usual, 256, 12)))
    epochs = follow("CHB-MIT", cli)
    assert targets(epochs) == {
        ("chb01_01", "chb01"): [0, 0, 0],
        ("chb01_03", "chb01"): [0, 1, 0],
        ("chb17a_03", "chb17"): [1, 1, 0],
        ("chb21_19", "chb01"): [0, 0, 1],
        ("chb24_01", "chb24"): [1, 0, 0],
        ("chb24_02", "chb24"): [0, 0, 0],
    }
    assert epochs[0]["data"].shape == (18, 1024)


def test_openneuro(cli):
    put("ds002778/dataset_description.json", '{"Name": "Rest", "BIDSVersion": "1.2.2"}')
    put("ds002778/participants.tsv", "participant_id\tage\nsub-hc1\t54\nsub-pd3\t52\n")
    labels = [*(name.capitalize() for name in ELECTRODES), "EXG1", "EXG2", "EXG3"]
    channels = [*signals(labels, 512, 4), signal("Status", [0] * 2048, 512, unit="Boolean")]
    for subject, session in [("hc1", "hc"), ("pd3", "off"), ("pd3", "on")]:
        stem = f"ds002778/sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-rest"
        put(f"{stem}_eeg.bdf", make(channels, width=3))
    epochs = follow("OpenNeuro", cli)
    assert epochs.class_names == ["hc", "off", "on"]
    assert targets(epochs) == {
        ("sub-hc1_ses-hc_task-rest_eeg", "hc1"): [0, 0],
        ("sub-pd3_ses-off_task-rest_eeg", "pd3"): [1, 1],
        ("sub-pd3_ses-on_task-rest_eeg", "pd3"): [2, 2],
    }
    assert epochs[0]["data"].shape == (18, 1024)
