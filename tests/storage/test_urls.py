"""How URLs are spelled, and that their secrets stay out of all that we say and store."""

import functools
import http.server
import io
import os
import re
import shutil
import subprocess
import sys
import threading
import traceback
import urllib.request
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import fs, parquet

import edf2arrow as ea
from edf2arrow.cli.command_group import commands
from edf2arrow.urls import redact, redact_pieces, shown_name
from helpers import events, lake_of, put, snapshot, written
from makers import night

OPTIONS = "?region=us-east-1&scheme=http&endpoint_override=127.0.0.1:1"
NAMES = [(n, n) for n in ("study#2", "study?2", "Müller x", "100%", "5%ef", "a[1]", "a+b", "a@b:c")]
NAMES += [("M%C3%BCller%20x", "Müller x"), ("%2541", "%41"), ("ü%20%zz", "ü %zz")]
FILESYSTEMS = {"none": None, "pyarrow": fs.LocalFileSystem(), "fsspec": fsspec.filesystem("file")}


def stored(lake):
    """Return a lake's files and its `recordings` table as one text to search."""
    tables = [parquet.read_table(path).to_pylist() for path in Path(lake).glob("rec*/*")]
    return f"{snapshot(lake)} {tables}"


@pytest.mark.parametrize("kind", FILESYSTEMS)
@pytest.mark.parametrize(("typed", "name"), NAMES)
def test_escapes_are_decoded_and_all_else_is_the_name(typed, name, kind, tmp_path):
    put(f"{name}/right.edf", night())
    put("study/wrong.edf", night(3))
    put("a1/wrong.edf", night(3))
    url = f"file://{tmp_path}/{typed}"
    files = FILESYSTEMS[kind]
    sources = [url, f"{url}/*.edf", f"{url}/right.edf"]
    options = {"source_filesystem": files, "lake_filesystem": files, "jobs": 1}
    report = ea.convert(sources, f"{url}/lake", **options)
    assert [each.id for each in report.converted] == ["right"]
    assert report.ok
    assert ea.open_lake(f"{name}/lake").ids == ["right"]


@pytest.mark.parametrize(("typed", "name"), NAMES)
def test_manifests_companions_maps_and_tables_take_urls(typed, name, tmp_path):
    url = f"file://{tmp_path}/{typed}"
    put(f"{name}/a%20b.edf", night())
    put(f"{name}/events.csv", b"onset,duration,text\n1,2,Snore\n")
    put(f"{name}/map.csv", b"label,name\nC4,Right\n")
    rows = f"source,id,annotations\na%20b.edf,a,events.csv\n{url}/a%2520b.edf,b,{url}/events.csv\n"
    put(f"{name}/list.csv", rows.encode())
    lake = lake_of([], "lake", manifest=f"{url}/list.csv", channel_map=f"{url}/map.csv")
    assert (1, 2, "Snore") in events(lake["a"])
    assert (1, 2, "Snore") in events(lake["b"])
    parquet.write_table(pa.table({"x": [1.0, 2.0]}), f"{tmp_path}/{name}/t.parquet")
    built = ea.from_tables(f"{url}/t.parquet", rate=1, annotations=f"{url}/events.csv")
    assert list(built.samples("x")) == [1, 2]
    assert events(built) == [(1, 2, "Snore")]


def test_a_url_on_fsspec_is_decoded_too(tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe(f"/{tmp_path.name}/a b#[1]/ü.edf", night())
    url = f"memory://{tmp_path.name}/a%20b#[1]"
    assert lake_of(f"{url}/*.edf", "lake", source_filesystem=memory).ids == ["ü"]
    with pytest.raises(ea.LakeError, match="%3F"):
        ea.convert(night(), f"{url}/lake?token=hunter2", id="a", lake_filesystem=memory)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://KEY:a/b+c@lab/Müller x.edf?region=x", "s3://lab/Müller x.edf"),
        ("s3://KEY:a@b:c d@lab/x.edf", "s3://lab/x.edf"),
        ("s3://KEY@lab/me@home/x.edf", "s3://lab/me@home/x.edf"),
        ("s3://KEY:forgot-the-rest", "s3://..."),
        ("s3://lab/night?.edf?a=b c&token=d", "s3://lab/night?.edf"),
        ("https://me@host:8080/x.edf?hunter2", "https://host:8080/x.edf"),
        ("https://me:pw@[::1]:80/x?sig=a/b&url=https://other/y", "https://[::1]:80/x"),
        ("hdfs://host:8020/me@home/x.edf", "hdfs://host:8020/me@home/x.edf"),
        ("abfs://raw:pw@account/x.edf?sig=1", "abfs://raw@account/x.edf"),
        ("tcp://me:pw@host:8786", "tcp://host:8786"),
        ("file://C:/me@home/x.edf", "file://C:/me@home/x.edf"),
        ("s3:/KEY:pw@lab/x.edf?region=x", "s3:/lab/x.edf"),
        ("in/night.EDF?token=abc", "in/night.EDF"),
        ("in/why?a=b", "in/why?a=b"),
    ],
)
def test_a_url_is_shown_without_credentials_and_query(url, shown):
    assert shown_name(url) == shown
    sentence = "Not {0}: see '{0}', or {0}."
    expected = sentence.format(shown)
    assert redact(sentence.format(url)) == expected
    assert redact(expected) == expected


@given(
    st.sampled_from(["s3", "https", "tcp"]),
    st.text("Z/@:+#?=%& ", max_size=8),
    st.sampled_from(["", "/x.edf", "/a b/me@home/x.edf"]),
    st.sampled_from(["", "?Z=Z", "?a=1&Z=Z@Z/Z"]),
)
def test_no_piece_of_any_secret_is_shown(scheme, secret, path, query):
    url = f"{scheme}://Z:Z{secret}Z@host{path}{query}"
    assert "Z" not in shown_name(url)
    assert "Z" not in redact(f"{url} is wrong.")


def test_pieces_that_another_library_quotes_are_left_out():
    message = redact_pieces("bad port 'pw@host' in 'me:pw@host'", "me:pw@host")
    assert "pw" not in message
    assert "host" in message


@pytest.mark.parametrize(
    "arguments",
    [
        "plot night.edf URL",
        "edit night.edf URL",
        "rebuild lake night URL",
        "build table.csv URL",
        "sql lake from(recordings) --output URL",
        "convert night.edf lake --key-file URL",
        "convert night.edf lake --jobs URL",
        "info night.edf URL",
        "URL",
    ],
)
def test_a_url_in_the_wrong_place_is_refused_without_its_secrets(arguments, source):
    lake_of(source, "lake")
    before = snapshot(".")
    url = f"s3://KEYID:hun/t@r@lab/Müller x.out{OPTIONS}"
    words = [url if word == "URL" else word for word in arguments.split()]
    result = CliRunner().invoke(commands, words)
    assert result.exit_code in (1, 2)
    assert "Error" in result.output
    assert re.findall("KEYID|hun|t@r|region|127.0", result.output) == []
    assert snapshot(".") == before


def test_a_url_that_went_through_pathlib_makes_no_folder(source):
    url = Path(f"s3://KEYID:hunter2@lab/x{OPTIONS}")
    with pytest.raises(ea.SourceError, match=r"^s3:/lab/x is a URL that lacks a slash"):
        ea.convert(source, url)
    with pytest.raises(ea.WriteError, match=r"^s3:/lab/x: "):
        ea.write_edf(ea.open(source), url)
    assert os.listdir() == ["night.edf"]


class Download(io.BytesIO):
    name = "https://me:hunter2@127.0.0.1/night.edf?token=hunter2/x"


class Web(fsspec.AbstractFileSystem):
    """Takes whole addresses and quotes them in its errors, as fsspec's HTTP filesystem does."""

    protocol = "https"
    _strip_protocol = classmethod(lambda cls, path: path)

    def info(self, path):
        return {"name": path, "type": "file", "size": len(night())}

    def _open(self, path, **_):
        if path != Download.name:
            raise RuntimeError(f"403, url={path!r}")
        return Download(night())


@pytest.mark.parametrize("kind", ["file object", "recording", "filesystem", "saved by wget"])
def test_a_token_reaches_neither_the_id_nor_the_lake(kind):
    put("night.edf?token=hunter2", night())
    source = {
        "file object": Download(night()),
        "recording": ea.open(Download(night())),
        "filesystem": Download.name,
        "saved by wget": "night*",
    }[kind]
    report = ea.convert(source, "lake", source_filesystem=Web() if kind == "filesystem" else None)
    assert [each.id for each in report.converted] == ["night"]
    assert "hunter2" not in f"{report} {stored('lake')}"


def test_a_cause_that_quotes_the_url_is_not_printed():
    class Broken(Download):
        def read(self, size):
            raise RuntimeError(f"403, url={self.name!r}")

    for source, files in ((Broken(night()), None), (f"{Download.name}y", Web())):
        with pytest.raises(ea.SourceError, match="403") as caught:
            ea.open(source, filesystem=files)
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_hint_for_a_web_address_works(source, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/night.edf?token=hunter2"
        try:
            hint = ea.convert(url, "lake").failed[0].reason
            command, code = re.search(r"(curl .*)\. In Python: (.*)\.$", hint).groups()
            command = command.replace("edf2arrow", f'"{sys.executable}" -m edf2arrow')
            subprocess.run(command.replace("URL", url), shell=True, check=True, timeout=120)
            opened = eval(code, {"edf2arrow": ea, "urllib": urllib, "url": url})
            assert written(opened) == night()
            assert written(ea.open_lake("LAKE")["NAME"]) == night()
            assert "hunter2" not in hint + repr(opened)
        finally:
            server.shutdown()


def test_a_key_that_resembles_a_query_is_shown_whole():
    assert redact("s3://lab/r/w?k=v.edf: converted") == "s3://lab/r/w?k=v.edf: converted"
    for query in ("?token=TOKK/a.edf", "?k=v.edf&token=TOKK", "/n.edf?token=TOKK.edf"):
        assert "TOKK" not in redact(f"s3://lab/r{query} failed")
    assert redact("https://lab/r?token=TOKK.edf") == "https://lab/r"


def test_an_excerpt_does_not_show_the_start_of_a_query():
    assert redact("LINE 1: s3://K:S@lab/la ke#1?endpoint_ov...") == "LINE 1: s3://lab/la ke#1..."


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["convert", "a.edf", "new", "--id", f"s3://KEY:SECRET@lab/x{OPTIONS}"], "not safe"),
        (["plot", "a.edf", f"s3://KEY:SECRET@lab/o.png{OPTIONS}"], "local"),
        (["sql", "lake", f"s3://KEY:SECRET@lab/la ke#1{OPTIONS}"], "syntax error"),
    ],
)
def test_a_misplaced_url_is_refused_with_the_reason_and_without_secrets(arguments, reason):
    put("a.edf", night())
    lake_of("a.edf", "lake")
    result = CliRunner().invoke(commands, arguments)
    assert result.exit_code
    assert reason in result.output
    assert not re.search(r"KEY|SECRET|\?|region|endpoint", result.output)
