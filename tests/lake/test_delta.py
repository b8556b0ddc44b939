"""Lakes whose tables are Delta tables too, as `deltalake`, Polars and DuckDB read them."""

import itertools
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError
from pyarrow import parquet
from storage import test_object_storage as s3

import edf2arrow as ea
from edf2arrow.lake.delta import log, table_log, table_update, turns
from edf2arrow.storage.open_store import open_store
from helpers import Crash, crash_at, lake_of
from makers import event, make, noise, signal, stamp

SMALL = ["annotations", "channels", "segments", "recordings"]
BUCKETS = (f"delta{number}" for number in itertools.count())
server = s3.server


@pytest.fixture
def bucket(server, monkeypatch):
    # All of moto's servers in a process share their buckets, so ours need names of their own.
    monkeypatch.setattr(s3, "BUCKETS", BUCKETS)
    return s3.Bucket(server.endpoint)


def recording(*labels, width=2, rate=10, seed=0, **fields):
    limits = {"pmin": -3.3, "pmax": 7.1}
    signals = [
        signal(label, abs(noise(2 * rate, seed + index)), rate, **limits)
        for index, label in enumerate(labels)
    ]
    lists = [stamp(0) + event(0.5, f"event {seed}"), stamp(1)]
    return make(signals, width=width, lists=lists, **fields)


@pytest.fixture
def mixed():
    Path("in").mkdir()
    Path("in/a.edf").write_bytes(recording("SpO2", "EMG+", "Status", "Time"))
    Path("in/b c.bdf").write_bytes(recording("SPO2", "EMG-", "Status", width=3, seed=10))
    Path("in/é+d.edf").write_bytes(recording("Fpz-Cz", "Fpz Cz", "fpz cz", rate=4, seed=20))
    return "in"


def delta_lake(source, path="lake", **options):
    ea.init_lake(path, delta=True, **options)
    return lake_of(source, path)


def rows(table):
    """Return a table's rows without their nulls, in a fixed order."""
    filled = [{k: v for k, v in row.items() if v is not None} for row in table.to_pylist()]
    return sorted(filled, key=lambda row: repr(sorted(row.items())))


def through_delta(table, lake="lake", **options):
    return DeltaTable(f"{lake}/{table}", **options).to_pyarrow_dataset().to_table()


def through_duckdb(table):
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.register("delta", table.to_pyarrow_dataset())
        return connection.sql("from delta").to_arrow_table()


def assert_current(lake):
    for table in [*SMALL, *(f"signals/{group}" for group in lake.groups)]:
        ours = lake.sql(f"from {table.replace('/', '_')}")
        assert rows(through_delta(table)) == rows(ours), table
    report = lake.verify(jobs=1)
    assert report.ok, report


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"values": "digital", "compact": True, "timestamps": True},
        {"layout": "long", "timezone": "UTC", "compression": "snappy"},
    ],
    ids=["default", "digital", "long"],
)
def test_three_engines_read_what_our_sql_reads(mixed, options):
    lake = delta_lake(mixed, **options)
    assert_current(lake)
    for table in ["recordings", "signals/10hz", "signals/4hz"]:
        expected = through_delta(table)
        assert rows(pl.read_delta(f"lake/{table}").to_arrow()) == rows(expected)
        assert rows(through_duckdb(DeltaTable(f"lake/{table}"))) == rows(expected)


def test_a_column_name_means_one_label_in_the_whole_lake(mixed):
    lake = delta_lake(mixed)
    names = {row["label"]: row["column_name"] for row in lake.sql("from channels").to_pylist()}
    assert names["SpO2"] == names["SPO2"] == "spo2"
    assert names["EMG+"] != names["EMG-"]
    assert names["Time"] != "time"
    assert names["Fpz-Cz"] == "fpz__cz"
    assert names["Fpz Cz"] == "fpz_cz"
    assert names["fpz cz"] == "fpz_cz___2"
    assert set(through_delta("signals/10hz").schema.types[1:]) == {pa.float64()}


@pytest.mark.parametrize("writer", ["fast", "pyarrow"])
def test_compact_files_have_no_byte_stream_split(source, writer):
    ea.init_lake("lake", delta=True, compact=True)
    lake_of(source, "lake", writer=writer, highpass=1)
    footer = parquet.read_metadata("lake/signals/100hz/night.parquet").to_dict()
    assert "BYTE_STREAM_SPLIT" not in str(footer)


@pytest.mark.parametrize("options", [{"format": "feather"}, {"compression": "brotli"}])
def test_what_delta_readers_cannot_read_is_refused(options):
    with pytest.raises(ea.OptionError, match="Delta"):
        ea.init_lake("lake", delta=True, **options)


def test_only_recordings_that_are_stored_alike_can_get_a_log(source):
    lake = lake_of(source, "lake")
    with pytest.raises(ea.LakeError, match="other column names"):
        ea.init_lake("lake", delta=True)
    assert lake.settings is None


def test_other_writers_are_kept_out(mixed):
    lake = delta_lake(mixed)
    lake_of("in/a.edf", "lake", overwrite=True)
    for name in ["recordings", "signals/10hz"]:
        table = DeltaTable(f"lake/{name}")
        with pytest.raises(DeltaError):
            write_deltalake(table, through_delta(name), mode="append")
        with pytest.raises(DeltaError):
            table.delete()
    with pytest.raises(DeltaError):
        DeltaTable("lake/recordings").vacuum(0, False, False, full=True)
    assert_current(lake)


def test_small_tables_are_merged_and_read_once(source, monkeypatch, opened):
    monkeypatch.setattr(table_update, "MAX_RECORDINGS", 2)
    monkeypatch.setattr(table_log, "CHECKPOINT_INTERVAL", 2)
    ea.init_lake("lake", delta=True)
    for number in range(5):
        opened.clear()
        lake = lake_of(source, "lake", id=f"n{number}")
    assert [name for name in opened if "/n1." in name or "/n2." in name] == []
    assert len(DeltaTable("lake/recordings").file_uris()) == 3
    assert len(list(Path("lake/recordings/_delta_log").iterdir())) <= 7
    assert len(pd.read_parquet("lake/recordings")) == 5
    assert len(pl.read_parquet("lake/recordings/*.parquet")) == 5
    assert_current(lake)


def test_a_replaced_recording_and_new_attributes_reach_the_log(mixed):
    lake = delta_lake(mixed)
    Path("in/é+d.edf").write_bytes(recording("ECG", rate=5, seed=3))
    lake_of("in/é+d.edf", "lake", overwrite=True)
    version = DeltaTable("lake/signals/10hz").version()
    lake_of("in/a.edf", "lake", attributes=pd.DataFrame({"recording_id": ["a"], "age": [40]}))
    assert through_delta("attributes")["number"].to_pylist() == [40]
    assert DeltaTable("lake/signals/10hz").version() == version
    assert lake.groups == ["10hz", "5hz"]
    assert_current(lake)


def test_remove_leaves_no_trace(mixed):
    Path("secret.edf").write_bytes(recording("secret", patient="secret"))
    Path("secret2.edf").write_bytes(recording("A", rate=7))
    lake = delta_lake([mixed, "secret.edf", "secret2.edf"])
    lake_of("in/a.edf", "lake", id="later")
    lake.remove(["secret", "secret2"])
    assert not Path("lake/signals/7hz").exists()
    for path in Path("lake").rglob("*"):
        assert "secret" not in path.name
        if path.suffix == ".parquet":
            assert "secret" not in str(parquet.read_table(path).to_pylist())
        elif path.is_file():
            assert b"secret" not in path.read_bytes()
    assert_current(lake)


@pytest.mark.parametrize("action", ["replace", "remove"])
def test_a_kill_shows_a_recording_whole_or_not_at_all(action, monkeypatch):
    Path("a.edf").write_bytes(recording("A"))
    Path("b.edf").write_bytes(recording("B", "C", seed=4))
    delta_lake("a.edf", "before")
    tables = ["annotations", "signals/10hz"]
    lake_of("b.edf", "before")

    def act():
        if action == "replace":
            lake_of("b.edf", "lake", id="a", overwrite=True)
        else:
            ea.open_lake("lake").remove("a")

    shutil.copytree("before", "lake")
    act()
    allowed = {}
    for table in tables:
        old = rows(through_delta(table, "before"))
        without = [row for row in old if row["recording_id"] != "a"]
        allowed[table] = [old, without, rows(through_delta(table))]
    for step in itertools.count(0, 11 if action == "replace" else 37):
        shutil.rmtree("lake")
        shutil.copytree("before", "lake")
        try:
            with monkeypatch.context() as patch:
                crash_at(step, patch)
                act()
            break
        except Crash:
            pass
        for table in tables:
            assert rows(through_delta(table)) in allowed[table]
        lake_of("b.edf", "lake")
        assert log.problems(open_store("lake")) == []
    assert step > 20


@pytest.mark.parametrize("pattern", ["_delta_log/*", "merged/*"])
def test_verify_finds_a_damaged_log_and_index_mends_it(mixed, pattern):
    lake = delta_lake(mixed)
    for path in Path("lake/channels").glob(pattern):
        path.write_bytes(b"?")
    shutil.rmtree("lake/signals/4hz/_delta_log")
    assert len(log.problems(open_store("lake"))) == 2
    assert not lake.verify(jobs=1).ok
    lake.index(jobs=1)
    assert_current(lake)


def test_the_log_holds_statistics_of_ids_alone(mixed):
    delta_lake(mixed)
    for path in Path("lake").rglob("_delta_log/*.json"):
        for action in map(json.loads, path.read_text().splitlines()):
            if "add" in action:
                assert list(json.loads(action["add"]["stats"])["maxValues"]) == ["recording_id"]


def test_two_writers_on_s3_lose_nothing(mixed, bucket):
    url = bucket.url("lake")
    ea.init_lake(url, delta=True)
    with ThreadPoolExecutor(2) as pool:
        sources = ["in/a.edf", "in/b c.bdf"]
        lake, _ = pool.map(lambda name, id: lake_of(name, url, id=id), sources, "ab")
    options = {
        "aws_access_key_id": "dummy",
        "aws_secret_access_key": "hunter2",
        "aws_region": "us-east-1",
        "aws_endpoint_url": f"http://{bucket.endpoint}",
        "aws_allow_http": "true",
    }
    root = f"s3://{bucket.name}/lake"
    for table in ["recordings", "signals/10hz"]:
        expected = rows(lake.sql(f"from {table.replace('/', '_')}"))
        assert rows(through_delta(table, root, storage_options=options)) == expected
        frame = pl.read_delta(f"{root}/{table}", storage_options=options)
        assert rows(frame.to_arrow()) == expected
    lake.remove("a")
    left = through_duckdb(DeltaTable(f"{root}/signals/10hz", storage_options=options))
    assert left["recording_id"].to_pylist() == ["b"] * 20
    assert log.problems(open_store(url)) == []


def test_the_claim_of_a_dead_writer_lapses(bucket, monkeypatch):
    monkeypatch.setattr(turns, "LEASE", 0.1)
    bucket.put(f"lake/{turns.PENDING}/dead.claim", b"")
    with turns.turn(open_store(bucket.url("lake"))):
        (claim,) = bucket.keys("lake")
    assert "dead" not in claim
    assert bucket.keys("lake") == []
