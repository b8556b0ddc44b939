"""Sources and lakes on moto's S3 server on loopback, and on fsspec filesystems."""

import gzip
import itertools
import json
from pathlib import Path

import fsspec
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server

import edf2arrow as ea
from helpers import lake_of, run, written
from makers import night, noise, plain

BUCKETS = (f"bucket{number}" for number in itertools.count())


class Server:
    """Counts the bytes that it serves."""

    def __init__(self):
        self.application, self.served = DomainDispatcherApplication(create_backend_app), 0

    def __call__(self, environment, respond):
        body = list(self.application(environment, respond))
        self.served += sum(map(len, body))
        return body


@pytest.fixture(scope="module")
def server():
    from threading import Thread

    http = make_server("127.0.0.1", 0, counting := Server(), threaded=True)
    Thread(target=http.serve_forever, daemon=True).start()
    counting.endpoint = f"127.0.0.1:{http.server_port}"
    yield counting
    http.shutdown()


class Bucket:
    def __init__(self, endpoint):
        self.name, self.endpoint = next(BUCKETS), endpoint
        self.files = fs.S3FileSystem(
            access_key="dummy",
            secret_key="hunter2",
            region="us-east-1",
            endpoint_override=endpoint,
            scheme="http",
            allow_bucket_creation=True,
        )
        self.files.create_dir(self.name)

    def url(self, path):
        return f"s3://dummy:hunter2@{self.name}/{path}?region=us-east-1&scheme=http&endpoint_override={self.endpoint}"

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
    assert [each["id"] for each in json.loads(first.stdout)["converted"]] == ["a", "sub dir__b"], (
        first.stderr
    )
    assert b"hunter2" not in first.stdout + first.stderr
    assert len(bucket.keys("lake")) == 16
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
    assert [
        each.id
        for each in ea.convert(
            f"{bucket.name}/in/*.edf", f"{bucket.name}/lake", **options
        ).converted
    ] == ["a"]
    assert ea.convert(
        plain(noise(7), 7), f"{bucket.name}/lake", id="a", overwrite=True, **options
    ).ok
    lake = ea.open_lake(f"{bucket.name}/lake", filesystem=bucket.files)
    assert (lake.groups, lake.verify().ok) == (["7hz"], True)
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
    assert (
        server.served
        < bucket.files.get_file_info(f"{bucket.name}/lake/signals/20hz/a.{format}").size / 4
    )


def test_a_missing_object_is_a_clear_error(bucket):
    with pytest.raises(ea.SourceError, match=rf"^s3://{bucket.name}/none.edf does not exist"):
        ea.open(bucket.url("none.edf"))


class WithoutRename(fsspec.get_filesystem_class("memory")):
    budget = float("inf")

    def mv(self, *_, **__):
        WithoutRename.budget -= 1
        raise NotImplementedError if self.budget >= 0 else KeyboardInterrupt


def test_an_fsspec_filesystem_without_rename(folder, tmp_path, monkeypatch):
    memory, root = WithoutRename(), f"/{tmp_path.name}"
    memory.pipe(f"{root}/in/a.edf", night())
    memory.pipe(f"{root}/in/b.edf", night(3))
    options = {"source_filesystem": memory, "lake_filesystem": memory}
    monkeypatch.setattr(WithoutRename, "budget", 3)
    with pytest.raises(KeyboardInterrupt):
        ea.convert(f"{root}/in", f"{root}/lake", jobs=1, **options)
    lake = ea.open_lake(f"{root}/lake", filesystem=memory)
    assert (lake.ids, "_staging/a" in lake.verify().leftovers) == ([], True)
    WithoutRename.budget = float("inf")
    assert ea.convert(f"{root}/in", f"{root}/lake", jobs=2, **options).ok
    assert (lake.verify().ok, written(lake["b"])) == (True, night(3))
    assert lake.sql("select count(*) as n from signals_10hz").to_pylist() == [{"n": 120}]
    assert lake_of(folder, f"file://{tmp_path}/local").ids == ea.open_lake("local").ids
