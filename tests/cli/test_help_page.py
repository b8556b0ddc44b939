"""Each command's help lists its options once, under headings, and ends in examples that work."""

import json
import re
import shlex
from pathlib import Path

import click
import pyarrow as pa
import pytest
from pyarrow import parquet

from edf2arrow.cli.command_group import commands
from helpers import lake_of
from makers import night

NAMES = commands.list_commands(None)


def listed_options(page):
    """Return the long options under each heading."""
    sections = re.findall(r"^(\S.*):\n((?: .*\n)+)", page, re.MULTILINE)
    return {
        heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
        for heading, text in sections
    }


@pytest.mark.parametrize("name", NAMES)
def test_the_help_ends_in_examples_that_run(cli, name):
    Path("recordings").mkdir()
    for path in ("night.edf", "recordings/night.edf"):
        Path(path).write_bytes(night(onsets=range(150)))
    Path("pulse.csv").write_text("time,Pulse\n0,61\n1,62\n")
    Path("events.csv").write_text("onset,duration,text\n1,2,Arousal\n")
    Path("subjects.csv").write_text("recording_id,age\nnight,40\n")
    parquet.write_table(pa.table({"Cz": [0.5] * 256}), "eeg.parquet")
    if name != "convert":
        lake_of("recordings", "lake")
    examples = cli(name, "--help").stdout.partition("\nExamples:\n")[2].splitlines()
    assert examples
    for program, command, *arguments in map(shlex.split, examples):
        assert program == "edf2arrow"
        assert command == name
        cli(command, *arguments)


@pytest.mark.parametrize("name", NAMES)
def test_every_option_is_listed_once_and_no_list_is_long(cli, name):
    lists = listed_options(cli(name, "--help").stdout).values()
    params = commands.get_command(None, name).params
    declared = [param.opts[-1] for param in params if isinstance(param, click.Option)]
    assert sorted(option for each in lists for option in each) == sorted([*declared, "--help"])
    assert max(map(len, lists)) <= 12


def test_a_commands_own_option_joins_a_shared_heading(cli):
    listed = listed_options(cli("convert", "--help").stdout)
    assert "--keep" in listed["De-identification"]
    assert "--key-file" in listed["Main options"]
    assert {"--log", "--help"} <= set(listed["Other options"])
    assert {"--format", "--writer"} <= set(listed["The lake's tables"])


@pytest.mark.parametrize("name", NAMES)
def test_a_long_help_begins_with_a_few_main_options(cli, name):
    listed = listed_options(cli(name, "--help").stdout)
    heading, options = next(iter(listed.items()))
    assert heading in ("Options", "Main options")
    assert len(options) <= 9


def test_the_commands_are_listed_by_task(cli):
    page = cli("--help").stdout
    assert re.findall(r"^  (\w+)  ", page, re.MULTILINE) == NAMES
    assert "\nMake a lake:\n  convert " in page


@pytest.mark.parametrize("name", NAMES)
def test_a_command_that_takes_where_takes_id_and_json_too(name):
    options = {param.opts[-1] for param in commands.get_command(None, name).params}
    assert "--where" not in options or {"--id", "--json"} <= options


def test_id_chooses_recordings_as_the_arguments_do(cli):
    Path("recordings").mkdir()
    for name in "abc":
        Path(f"recordings/{name}.edf").write_bytes(night())
    lake = lake_of("recordings", "lake")
    verified = json.loads(cli("verify", "lake", "a", "--id", "b", "--json").stdout)
    assert [verdict["id"] for verdict in verified["recordings"]] == ["a", "b"]
    cli("restore", "lake", "back", "--id", "c")
    assert [path.name for path in Path("back").iterdir()] == ["c.edf"]
    assert json.loads(cli("remove", "lake", "--id", "b", "--json").stdout) == {"removed": ["b"]}
    assert lake.ids == ["a", "c"]
    assert json.loads(cli("index", "lake", "--json").stdout) == {"recordings": 2}


def test_init_prints_the_settings_as_json(cli):
    settings = json.loads(cli("init", "lake", "--values", "digital", "--protect", "--json").stdout)
    assert settings["protect"]
    assert settings["options"]["values"] == "digital"
