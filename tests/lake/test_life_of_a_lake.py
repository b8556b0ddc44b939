"""Whatever happens to a lake, it gives back its tree, and Delta readers see what our SQL sees.

`LIVES=200 pytest tests/lake/test_life_of_a_lake.py` tries more seeds.
"""

import os
import random
import shutil
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from deltalake import DeltaTable

import edf2arrow as ea
from helpers import ROOT, Crash, crash_at, events, files_in, lake_of
from makers import make, night, noise, signal, stamp

pytestmark = pytest.mark.filterwarnings("ignore::edf2arrow.Edf2ArrowWarning")

STEPS = 10
PATHS = ["007.edf", "b.bdf", "site 1/c.edf", "site 1/deep/d.bdf"]
LABELS = ["C3", "EMG+", "EMG-", "SpO2", "SPO2"]
MOST_RECORDS = 20
RELEASED = sorted(path.parent.name for path in ROOT.glob("tests/released/*/metadata"))


@dataclass
class Source:
    """A file that is being recorded, and what the lake should have of it."""

    path: str
    seed: int
    records: int = 2
    # These are the bytes of scoring files, by their paths in the tree.
    beside: dict = field(default_factory=dict)
    attached: dict = field(default_factory=dict)
    texts: set = field(default_factory=set)
    site: str | None = None

    @property
    def id(self):
        return self.path[:-4].replace("/", "__")

    def content(self):
        """Return the file. With more records, it begins with the same bytes."""
        rng = random.Random(self.seed)
        signals = []
        for label in rng.sample(LABELS, 3):
            rate = rng.choice([2, 5])
            samples = noise(rate * MOST_RECORDS, rng.randrange(1000))
            signals.append(signal(label, samples[: rate * self.records], rate, pmin=-5, pmax=5))
        lists = [stamp(f"{second:02}") for second in range(self.records)]
        return make(signals, width=3 if self.path.endswith("bdf") else 2, lists=lists)

    def files(self):
        return {self.path: self.content(), **self.beside}


def sheet(text):
    return f"onset,duration,text\n1,0.5,{text}\n".encode()


def rows(table):
    """Count a table's rows, without their nulls, since readers differ in the empty columns."""
    return Counter(
        tuple(sorted((name, value) for name, value in row.items() if value is not None))
        for row in table.to_pylist()
    )


class Life:
    """Does random things to a lake, and keeps a model of what it must then hold."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.sources = {}
        self.count = 0
        self.path = self.new_lake()

    def name(self, kind):
        self.count += 1
        return f"{kind}{self.count}"

    def new_lake(self):
        path = self.name("lake")
        options = {
            "values": self.rng.choice(["float32", "digital"]),
            "compact": self.rng.random() < 0.3,
            "layout": self.rng.choice(["wide", "wide", "long"]),
        }
        ea.init_lake(path, delta=True, protect=self.rng.random() < 0.3, **options)
        return path

    @property
    def lake(self):
        return ea.open_lake(self.path)

    def any_source(self):
        return self.rng.choice(list(self.sources.values()))

    def killed(self, action):
        """In half of all cases, start an action once or twice and kill it at a random step."""
        for _ in range(self.rng.choice([0, 0, 1, 2])):
            with pytest.MonkeyPatch.context() as patch, suppress(Crash):
                crash_at(self.rng.randrange(self.rng.choice([6, 30])), patch)
                action()

    def finish(self, action):
        self.killed(action)
        report = action()
        assert report.ok, report

    def convert(self, source, **options):
        self.sources[source.path] = source
        for path, content in source.files().items():
            Path("in", path).parent.mkdir(parents=True, exist_ok=True)
            Path("in", path).write_bytes(content)
        self.finish(
            lambda: ea.convert("in", self.path, annotations="{stem}.csv", jobs=1, **options)
        )

    def new_source(self, path):
        source = Source(path, self.rng.randrange(10**6))
        if self.rng.random() < 0.5:
            source.texts.add(self.name("beside"))
            source.beside[f"{path[:-4]}.csv"] = sheet(*source.texts)
        return source

    def delete_files(self, source):
        for path in source.files():
            Path("in", path).unlink(missing_ok=True)

    def add(self):
        if free := [path for path in PATHS if path not in self.sources]:
            self.convert(self.new_source(self.rng.choice(free)))

    def grow(self):
        source = self.any_source()
        source.records += 1
        self.convert(source, update=True)

    def record_anew(self):
        old = self.any_source()
        if self.lake.settings.protect:
            return
        self.delete_files(old)
        new = self.new_source(old.path)
        if old.attached or len(old.files()) > 1:
            # An update keeps stored scoring, so a lake must lose it before another night comes.
            self.lake.remove(old.id)
        else:
            new.site = old.site
        self.convert(new, update=True)

    def attach_events(self):
        source = self.any_source()
        text = self.name("scorer")
        Path(f"{text}.csv").write_bytes(sheet(text))
        self.finish(lambda: self.lake.attach(annotations=f"{text}.csv", ids=source.id, jobs=1))
        source.attached[Path(source.path).with_name(f"{text}.csv").as_posix()] = sheet(text)
        source.texts.add(text)

    def attach_attributes(self):
        source = self.any_source()
        source.site = self.name("site")
        table = {"recording_id": [source.id], "site": [source.site]}
        self.finish(lambda: self.lake.attach(attributes=table, jobs=1))

    def remove(self):
        source = self.sources.pop(self.any_source().path)
        self.delete_files(source)

        def remove():
            # A killed call may have come so far that the id is unknown.
            with suppress(ea.LakeError):
                self.lake.remove(source.id)

        self.killed(remove)
        remove()

    def copy(self):
        """Move on to a copy of the lake, and delete the originals."""
        other = self.new_lake()
        self.finish(lambda: ea.convert(self.path, other, jobs=1))
        self.path = other
        shutil.rmtree("in", ignore_errors=True)

    def check_tree(self):
        folder = self.name("back")
        self.finish(lambda: self.lake.restore(folder, jobs=1))
        expected = {}
        for source in self.sources.values():
            expected |= source.files() | source.attached
        assert files_in(folder) == expected

    def check_tables(self):
        lake = self.lake
        assert lake.ids == sorted(source.id for source in self.sources.values())
        report = lake.verify(jobs=1)
        assert report.ok, report
        for source in self.sources.values():
            assert {text for _, _, text in events(lake[source.id])} == source.texts
        for log in Path(self.path).glob("**/_delta_log"):
            table = DeltaTable(log.parent).to_pyarrow_table(engine="datafusion")
            name = "_".join(log.parent.relative_to(self.path).parts)
            if name == "attributes":
                sites = {each.id: each.site for each in self.sources.values() if each.site}
                assert {row["recording_id"]: row["text"] for row in table.to_pylist()} == sites
                assert len(table) == len(sites)
            elif name == "channel_attributes" or log.parent.name not in [*lake.groups, name]:
                assert len(table) == 0
            else:
                assert rows(table) == rows(lake.sql(f"from {name}"))
        for group in lake.groups:
            assert Path(self.path, "signals", group, "_delta_log").exists()


@pytest.mark.parametrize("seed", range(int(os.environ.get("LIVES", 2))))
def test_a_lake_survives_any_life(seed):
    life = Life(seed)
    actions = [
        life.add,
        life.add,
        life.grow,
        life.record_anew,
        life.attach_events,
        life.attach_attributes,
        life.remove,
        life.copy,
    ]
    for _ in range(STEPS):
        action = life.rng.choice(actions) if life.sources else life.add
        # pytest shows this list when the test fails.
        print(action.__name__)
        action()
    life.check_tree()
    life.check_tables()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_lake_is_attached_to_copied_and_restored(name):
    old = ea.open_lake(shutil.copytree(ROOT / "tests/released" / name, "old"))
    Path("second.csv").write_bytes(sheet("Arousal"))
    assert old.attach(annotations="second.csv", ids="whole").changed == ["whole"]
    assert old.attach(attributes={"recording_id": ["part"], "age": [40]}).changed == ["part"]
    source_name = old.sql("select max(source_name) from recordings")[0][0].as_py()
    if source_name == "<bytes>":
        source_name = "whole.edf"
    tree = {source_name: night(onsets=[0, 1, 5]), "second.csv": sheet("Arousal")}
    if name == "version1-protected":
        # This lake was released with a scoring file attached.
        tree["night.csv"] = sheet("Arousal")
    for lake, folder in ((old, "of_old"), (lake_of("old", "copy"), "of_copy")):
        assert lake.verify(jobs=1).ok
        assert (1, 0.5, "Arousal") in events(lake["whole"])
        ages = lake.sql("select age from attributes where recording_id = 'part'")
        assert ages["age"].to_pylist() == [40]
        report = lake.restore(folder, jobs=1)
        assert [file.id for file in report.files if file.status == "failed"] == ["part"]
        assert files_in(folder) == tree
