"""Sources and lakes on moto's S3 server on loopback, and on fsspec filesystems."""

import gc
import gzip
import itertools
import json
import shutil
import subprocess
import sys
import traceback
from contextlib import suppress
from pathlib import Path

import fsspec
import numpy as np
import pytest
from distributed import Client, LocalCluster
from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs, parquet
from werkzeug.serving import make_server

import edf2arrow as ea
from edf2arrow.analysis.epochs import saving
from edf2arrow.storage.open_store import open_store
from edf2arrow.storage.outputs import output_file
from edf2arrow.storage.remote_store import RemoteStore
from helpers import lake_of, run, written
from makers import make, night, noise, plain, signal, stamp

BUCKETS = (f"bucket{number}" for number in itertools.count())


class Server:
    """Counts the requests and the bytes that it serves."""

    requests = 0
    before_get = None

    def __init__(self):
        self.application = DomainDispatcherApplication(create_backend_app)
        self.served = 0

    def __call__(self, environment, respond):
        self.requests += 1
        if environment["REQUEST_METHOD"] == "GET" and self.before_get:
            action = self.before_get
            self.before_get = None
            action()
        body = list(self.application(environment, respond))
        self.served += sum(map(len, body))
        return body


@pytest.fixture(scope="module")
def server():
    from threading import Thread

    counting = Server()
    http = make_server("127.0.0.1", 0, counting, threaded=True)
    Thread(target=http.serve_forever, daemon=True).start()
    counting.endpoint = f"127.0.0.1:{http.server_port}"
    yield counting
    http.shutdown()


class Bucket:
    def __init__(self, endpoint):
        self.name = next(BUCKETS)
        self.endpoint = endpoint
        self.files = fs.S3FileSystem(
            access_key="dummy",
            secret_key="hunter2",
            region="us-east-1",
            endpoint_override=endpoint,
            scheme="http",
            allow_bucket_creation=True,
        )
        self.files.create_dir(self.name)

    def url(self, path, credentials="dummy:hunter2"):
        return f"s3://{credentials}@{self.name}/{path}?region=us-east-1&scheme=http&endpoint_override={self.endpoint}"

    def put(self, path, content):
        with self.files.open_output_stream(f"{self.name}/{path}", compression=None) as file:
            file.write(content)

    def keys(self, path):
        infos = self.files.get_file_info(fs.FileSelector(f"{self.name}/{path}", recursive=True))
        return sorted(info.path.split("/", 2)[2] for info in infos if info.is_file)


@pytest.fixture
def bucket(server):
    return Bucket(server.endpoint)


def test_the_commands_work_from_and_to_s3(bucket, format):
    bucket.put("in/a.edf", night())
    bucket.put("in/sub dir/b.bdf.gz", gzip.compress(night(3)))
    lake = bucket.url("lake")
    first = run("convert", bucket.url("in"), lake, "--format", format, "--json", "--jobs", 2)
    converted = json.loads(first.stdout)["converted"]
    assert [each["id"] for each in converted] == ["a", "sub dir__b"], first.stderr
    assert b"hunter2" not in first.stdout + first.stderr
    assert len(bucket.keys("lake")) == 17
    assert b"2 skipped" in run("convert", bucket.url("in"), lake).stdout
    query = "select count(*) as n from samples where recording_id = 'a' and time < 1"
    assert json.loads(run("sql", lake, query, "--json").stdout) == [{"n": 210}]
    assert run("verify", lake).returncode == 0
    assert run("rebuild", lake, "sub dir__b", "back.bdf").returncode == 0
    assert Path("back.bdf").read_bytes() == night(3)
    assert ea.open_lake(lake).scan_polars("10hz").collect().shape == (120, 3)


def test_overwrite_remove_and_globs_on_a_given_filesystem(bucket):
    bucket.put("in/a.edf", night())
    bucket.put("in/b.bdf", night(3))
    options = {"source_filesystem": bucket.files, "lake_filesystem": bucket.files}
    report = ea.convert(f"{bucket.name}/in/*.edf", f"{bucket.name}/lake", **options)
    assert [each.id for each in report.converted] == ["a"]
    assert ea.convert(
        plain(noise(7), 7), f"{bucket.name}/lake", id="a", overwrite=True, **options
    ).ok
    lake = ea.open_lake(f"{bucket.name}/lake", filesystem=bucket.files)
    assert lake.groups == ["7hz"]
    assert lake.verify().ok
    lake.remove("a")
    assert bucket.keys("lake") == []


def test_a_header_or_a_window_does_not_download_the_file(server, bucket):
    content = night(onsets=range(10_000))
    bucket.put("long.edf", content)
    server.served = 0
    with ea.open(bucket.url("long.edf")) as recording:
        assert recording.slice(5000, 5030).read(100) == ea.open(content).slice(5000, 5030).read(100)
    assert 0 < server.served < len(content) / 100


def test_a_query_on_a_minute_does_not_download_the_night(server, bucket, format):
    lake = lake_of(plain(noise(28_800 * 20), 20), bucket.url("lake"), id="a", format=format)
    server.served = 0
    assert len(lake.sql("from samples where time >= 9000 and time < 9060")) == 1200
    served = server.served
    table = bucket.files.get_file_info(f"{bucket.name}/lake/signals/20hz/a.{format}")
    assert served < table.size / 4


def test_a_missing_object_is_a_clear_error(bucket):
    with pytest.raises(ea.SourceError, match=rf"^s3://{bucket.name}/none.edf does not exist"):
        ea.open(bucket.url("none.edf"))


class WithoutRename(fsspec.get_filesystem_class("memory")):
    """This refuses `budget` renames, and is interrupted at the next one."""

    budget = float("inf")

    def mv(self, *_, **__):
        WithoutRename.budget -= 1
        raise NotImplementedError if self.budget >= 0 else KeyboardInterrupt


def test_an_fsspec_filesystem_without_rename(folder, tmp_path, monkeypatch):
    memory = WithoutRename()
    root = f"/{tmp_path.name}"
    memory.pipe(f"{root}/in/a.edf", night())
    memory.pipe(f"{root}/in/b.edf", night(3))
    options = {"source_filesystem": memory, "lake_filesystem": memory}
    monkeypatch.setattr(WithoutRename, "budget", 3)
    with pytest.raises(KeyboardInterrupt):
        ea.convert(f"{root}/in", f"{root}/lake", jobs=1, **options)
    lake = ea.open_lake(f"{root}/lake", filesystem=memory)
    assert lake.ids == []
    assert "_staging/a" in lake.verify().leftovers
    WithoutRename.budget = float("inf")
    assert ea.convert(f"{root}/in", f"{root}/lake", jobs=2, **options).ok
    assert lake.verify().ok
    assert written(lake["b"]) == night(3)
    assert lake.sql("select count(*) as n from signals_10hz").to_pylist() == [{"n": 120}]
    assert lake_of(folder, f"file://{tmp_path}/local").ids == ea.open_lake("local").ids


@pytest.mark.parametrize("given", [False, True], ids=["url", "filesystem"])
@pytest.mark.parametrize(
    ("typed", "key"),
    [(name, name) for name in ("study#2", "Müller x", "100%", "a[1]", "a+b", "me@lab", "why?")]
    + [("M%C3%BCller%20x", "Müller x"), ("%2541", "%41"), ("a%3Fb=1", "a?b=1")],
)
def test_any_key_can_be_named(bucket, typed, key, given):
    bucket.put(f"{key}/{key}.edf", night())
    bucket.put("study/wrong.edf", night(3))
    bucket.put("a1/wrong.edf", night(3))
    files = bucket.files if given else None
    assert written(ea.open(bucket.url(f"{typed}/{typed}.edf"), filesystem=files)) == night()
    options = {"source_filesystem": files, "lake_filesystem": files, "jobs": 1}
    sources = [bucket.url(typed), bucket.url(f"{typed}/*.edf")]
    report = ea.convert(sources, bucket.url(f"out/{typed}"), **options)
    assert report.ok, report.failed
    (outcome,) = report.converted
    assert outcome.source == f"s3://{bucket.name}/{key}/{key}.edf"
    assert f"{key}/metadata/{outcome.id}.json" in bucket.keys("out")


@pytest.mark.parametrize(
    "credentials",
    ["KEYID:hun/ter", "KEYID:hun@ter", "KEYID:hun:ter", "KEYID:12/hun+t#er?x=%", "KEYID"],
)
def test_credentials_are_used_and_never_shown(bucket, credentials, cli):
    bucket.put("Müller x.edf", night())
    bucket.put("bad.edf", b"no recording")
    source = bucket.url("Müller x.edf", credentials)
    lake = bucket.url("lake", credentials)
    _, (settings, *_) = open_store(lake).root.filesystem.__reduce__()
    access_key, _, secret_key = credentials.partition(":")
    assert settings["access_key"] == access_key
    assert (settings["secret_key"] or "") == secret_key
    others = [bucket.url(name, credentials) for name in ("bad.edf", "none.edf", "*.bdf")]
    said = cli("convert", source, *others, lake, "--jobs", 1, "--json", status=1).output
    said += cli("edit", source, source, status=1).output
    said += cli("info", f"{source}&token=hunter", status=1).output
    said += cli("info", f"{source}&allow_bucket_creation=hunter", status=1).output
    said += repr(open_store(lake).root)
    # Without a secret nothing may be read.
    if ":" in credentials:
        said += repr([ea.open(source), ea.open_lake(lake)])
        said += open_store(lake).read("metadata/Müller x.json").decode()
    assert f"s3://{bucket.name}/Müller x.edf" in said
    assert [word for word in ("KEYID", "hun", "endpoint_override") if word in said] == []


def test_a_secret_that_reads_like_a_bucket_and_a_path_is_refused_unseen(bucket):
    bucket.put("a.edf", night())
    with pytest.raises(ea.SourceError, match="%40") as caught:
        ea.open(bucket.url("a.edf", "KEYID:hun@ter/two"))
    printed = "".join(traceback.format_exception(caught.value, limit=0))
    assert [word for word in ("KEYID", "hun", "ter/", "two") if word in printed] == []
    assert written(ea.open(bucket.url("a.edf", "KEYID:hun%40ter/two"))) == night()


def copy_half(source, target, size):
    target.write(source.read(2))
    raise OSError("The line went dead")


@pytest.fixture
def no_moves(monkeypatch):
    """Keep the store from moving or copying, as S3 cannot for an object of more than 5 GB."""
    monkeypatch.setattr(RemoteStore, "_try_on_store", lambda *_: False)


@pytest.fixture(params=["s3", "memory"])
def store(request, tmp_path):
    if request.param == "s3":
        store = open_store(request.getfixturevalue("bucket").url("lake"))
    else:
        store = open_store(f"/{tmp_path.name}", fsspec.filesystem("memory"))
    for path, content in {"staged": b"new content", "old": b"old content"}.items():
        with store.create(path) as file:
            file.write(content)
    return store


def test_a_failed_copy_leaves_the_target_as_it_was(store, no_moves, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfileobj", copy_half)
        patch.setattr(RemoteStore, "delete", None)
        for target in ("old", "new"):
            with pytest.raises(OSError, match="dead"):
                store.move("staged", target)
    gc.collect()
    assert store.names("") == ["old", "staged"]
    assert store.read("old") == b"old content"
    store.move("staged", "old")
    assert store.names("") == ["old"]
    assert store.read("old") == b"new content"


@pytest.mark.parametrize("path", ["new", "_staging/a/new.part"])
def test_a_failed_write_leaves_no_file(store, path):
    with pytest.raises(KeyboardInterrupt), store.create(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    del file
    gc.collect()
    assert store.read(path) is None


def test_an_unfinished_upload_is_not_completed_at_exit(bucket):
    bucket.put("lake/old", b"old content")
    script = """if True:
        import sys
        from edf2arrow.storage.open_store import open_store
        with open_store(sys.argv[1]).create("old") as file:
            file.write(bytes(11_000_000))
            sys.exit(7)
    """
    result = subprocess.run([sys.executable, "-c", script, bucket.url("lake")], timeout=120)
    assert result.returncode == 7
    assert open_store(bucket.url("lake")).read("old") == b"old content"


def test_requests_are_few(server, bucket):
    def requests(action):
        server.requests = 0
        assert action()
        return server.requests

    for number in range(50):
        bucket.put(f"in/r{number:02}.edf", night(seed=number))
    bucket.put("one.edf", night(seed=99))
    source = bucket.url("in")
    lake = bucket.url("lake")
    window = "from samples where recording_id = 'r07' and time < 1"
    counts = {
        "each of many": requests(lambda: ea.convert(source, lake, jobs=1).ok) / 50,
        "rerun": requests(lambda: len(ea.convert(source, lake).skipped) == 50),
        "catalogue": requests(
            lambda: ea.open_lake(lake).sql("from channels join recordings using (recording_id)")
        ),
        "window": requests(lambda: len(ea.open_lake(lake).sql(window)) == 210),
        "one more": requests(lambda: ea.convert(bucket.url("one.edf"), lake).ok),
    }
    most = {"each of many": 30, "rerun": 20, "catalogue": 30, "window": 50, "one more": 30}
    for name, count in counts.items():
        assert count <= most[name], name
    assert ea.open_lake(lake).verify(["one", "r07"], jobs=1).ok


@pytest.mark.parametrize("limits", [{}, {"dmin": -500, "dmax": 500}], ids=["full", "narrow"])
def test_info_on_wide_records_takes_few_requests(server, bucket, cli, limits):
    signals = [signal(f"S{n}", noise(300 * 1024, n), 1024, **limits) for n in range(32)]
    content = make(signals, lists=[stamp(n) for n in range(300)])
    bucket.put("wide.edf", content)
    Path("wide.edf").write_bytes(content)
    server.requests = 0
    found = json.loads(cli("info", bucket.url("wide.edf"), "--json").stdout)
    assert server.requests <= 30
    assert found == json.loads(cli("info", "wide.edf", "--json").stdout)


def test_a_small_source_takes_two_requests(server, bucket):
    content = night(onsets=range(2000))
    bucket.put("a.edf", content)
    server.requests = 0
    assert written(ea.open(bucket.url("a.edf"))) == content
    assert server.requests == 2


@pytest.mark.parametrize("records", [3, 9])
def test_a_small_source_replaced_between_its_requests_is_an_error(server, bucket, records):
    bucket.put("a.edf", night())
    server.before_get = lambda: bucket.put("a.edf", night(onsets=range(records)))
    with pytest.raises(ea.SourceError, match="changed while"):
        ea.open(bucket.url("a.edf")).read(100)


def test_a_large_source_replaced_by_one_of_its_size_is_an_error(bucket):
    bucket.put("a.edf", plain(noise(600_000), 100))
    with ea.open(bucket.url("a.edf")) as recording:
        bucket.put("a.edf", plain(noise(600_000, 1), 100))
        with pytest.raises(ea.SourceError, match="changed while"):
            recording.read(100)


def test_shuffled_epochs_stream_from_a_remote_lake(bucket):
    lake = lake_of(plain(np.arange(2000), 10), bucket.url("lake"), id="a")
    (batch,) = lake.epochs(2).shuffled(0)
    assert batch["data"][:, 0, 0].tolist() == (10 * batch["onset"]).tolist()
    assert sorted(batch["onset"]) == list(range(0, 200, 2))
    assert batch["onset"].tolist() != list(range(0, 200, 2))


def test_an_output_at_a_url_appears_whole_or_not_at_all(bucket):
    url = bucket.url("out/table.csv.gz")
    with output_file(url, "table", False, remote=True) as file:
        file.write(b"first")
    with suppress(KeyboardInterrupt), output_file(url, "table", True, remote=True) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(ea.WriteError, match="--overwrite"):
        output_file(url, "table", False, remote=True)
    assert bucket.keys("out") == ["table.csv.gz"]
    assert bucket.files.open_input_stream(f"{bucket.name}/out/table.csv.gz").read() == b"first"


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("in/a.edf", "is a recording"),
        ("in/map.csv", "another input"),
        ("in", "is a folder"),
        ("lake/annotations/new.parquet", "own folders"),
        ("lake/signals/10hz/a.parquet", "own folders"),
        ("lake/signals/10hz/merged/a.parquet", "own folders"),
        ("lake/signals/10hz/_delta_log/00000000000000000000.json", "own folders"),
        ("lake/signals/10hz/_delta_log/_sidecars/a.parquet", "own folders"),
    ],
)
def test_an_output_at_a_url_never_replaces_what_is_not_its_own(bucket, path, message):
    bucket.put("in/a.edf", night())
    bucket.put("in/map.csv", b"a,b")
    ea.convert(bucket.url("in/a.edf"), bucket.url("lake"))
    with pytest.raises(ea.WriteError, match=message):
        output_file(bucket.url(path), "table", True, [bucket.url("in/map.csv")], remote=True)


def two_recordings(seconds=25, **options):
    Path("raw").mkdir(exist_ok=True)
    for seed, name in enumerate(["a", "b c"]):
        path = Path(f"raw/{name}.edf")
        if not path.exists():
            path.write_bytes(make([signal("EEG", noise(100 * seconds, seed), 100)]))
    return ea.open_archive("raw").epochs(2, jobs=1, **options)


@pytest.mark.parametrize("store", ["s3", "memory"])
def test_epochs_are_saved_to_a_filesystem_and_read_from_it(bucket, store, monkeypatch):
    monkeypatch.setattr(saving, "_BATCH_BYTES", 4000)
    files = bucket.files if store == "s3" else fsspec.filesystem("memory")
    epochs = two_recordings(short="pad")
    epochs.save(f"{bucket.name}/train", filesystem=files, jobs=1)
    with ea.open_epochs(f"{bucket.name}/train", filesystem=files) as saved:
        assert saved.table == epochs.table
        for index in (12, [25, 0, 7, 12, 7], slice(None)):
            np.testing.assert_equal(saved[index], epochs[index])
        np.testing.assert_equal(list(saved.shuffled(0)), list(epochs.shuffled(0)))
        np.testing.assert_equal(saved.save("copy", jobs=1)[:], epochs[:])
        with pytest.raises(ea.WriteError, match="read from"):
            saved.save(f"{bucket.name}/train/", filesystem=files, overwrite=True)


def test_the_table_of_remote_epochs_downloads_no_samples(server, bucket):
    saved = two_recordings(2000).save(bucket.url("train"), jobs=1)
    server.served = 0
    assert len(saved.table) == 2000
    assert server.served < 100_000


def test_saving_to_a_url_again_keeps_our_files_and_spares_all_others(bucket):
    url = bucket.url("train")
    bucket.put("train/notes.arrow", b"mine")
    two_recordings().save(url, jobs=1)
    bucket.files.delete_file(f"{bucket.name}/train/a.arrow")
    before = two_recordings().save(url, jobs=1)
    before[0]
    with pytest.raises(ea.WriteError, match="--overwrite"):
        two_recordings(step=1).save(url, jobs=1)
    two_recordings(scale="robust").save(url, overwrite=True, jobs=1)
    with pytest.raises(ea.SourceError, match="is not the file"):
        before[-1]
    assert bucket.keys("train") == ["_epochs.json", "a.arrow", "b c.arrow", "notes.arrow"]
    bucket.put("other/a.arrow", b"mine")
    with pytest.raises(ea.WriteError, match="in the way"):
        two_recordings().save(bucket.url("other"), overwrite=True)
    with pytest.raises(ea.SourceError, match="no saved epochs"):
        ea.open_epochs(bucket.url("other"))


def test_remote_epochs_that_are_replaced_while_open_are_an_error(bucket, monkeypatch):
    monkeypatch.setattr(saving, "_BATCH_BYTES", 4000)
    with two_recordings().save(bucket.url("train"), jobs=1) as saved:
        saved[0]
        two_recordings(scale="robust").save(bucket.url("train"), overwrite=True, jobs=1)
        with pytest.raises(ea.SourceError, match="changed while it was read"):
            saved[7]


@pytest.mark.filterwarnings("ignore::UserWarning:distributed", "ignore::RuntimeWarning:distributed")
def test_dask_workers_save_epochs_to_a_url(bucket):
    epochs = two_recordings()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, **loopback) as cluster, Client(cluster) as client:
        url = bucket.url("train")
        result = run("epochs", "raw", url, "--epoch", 2, "--scheduler", client.scheduler.address)
    assert result.returncode == 0, result.stderr
    assert b"hunter2" not in result.stdout + result.stderr
    np.testing.assert_equal(ea.open_epochs(url)[:], epochs[:])


def test_the_commands_write_features_and_epochs_to_a_url(bucket, cli):
    Path("a.edf").write_bytes(plain(noise(40), 10))
    for command, name in (("features", "f.parquet"), ("epochs", "train")):
        output = cli(command, "a.edf", bucket.url(name), "--epoch", "1", "--jobs", "1").output
        assert f"{bucket.name}/{name}" in output
        assert "hunter2" not in output
    assert len(parquet.read_table(f"{bucket.name}/f.parquet", filesystem=bucket.files)) == 4
    assert len(ea.open_epochs(bucket.url("train"))) == 4
