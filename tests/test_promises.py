"""What was released keeps working.

`python tests/test_promises.py` prints today's public names, to add to released/api.txt.
"""

import ast
import dataclasses
import hashlib
import inspect
import os
import re
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import edf2arrow as ea
from edf2arrow.cli.command_group import commands
from edf2arrow.cli.options import SOURCE_OPTIONS
from helpers import ROOT, TRANSFORM_OPTIONS, written
from makers import night

RELEASED = ROOT / "tests/released"
# Each lake has this recording as `whole`, and its C4 from 0.5 s to 5.5 s as `part`.
SOURCE = night(onsets=[0, 1, 5])
LAKES_OF_0_1 = ["version1-parquet", "version1-feather-long"]
LAKES_OF_0_2 = {
    "version1-indexed": {},
    "version1-feather": {"format": "feather"},
    "version1-compact": {"values": "digital", "compact": True, "timestamps": True},
}
# In these, `whole` has an attached arousal, the tables are Delta tables, and both have attributes.
LAKES_OF_0_3 = ["version1-protected", "version1-delta", "version1-attributes"]
# These were required once. Every released call of them still works, as a test below shows.
WIDENED = {"Archive.features 1 target", "Lake.features 1 target", "Lake.remove 1 ids"}
# Release 0.1.0 had these for its own use, without an underscore. Add none.
INTERNAL = {
    "Signal": "calibration is_annotations is_status is_float64 needs_float64 digital_bounds "
    "is_codes narrow_range",
    "Header": "sample_bytes digital_dtype family size byte_ranges annotation_ranges record_bytes",
}


def parameters(name, function):
    """Yield the name, and a line for each parameter that changes with its position or default."""
    yield name
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "*" if parameter.kind >= parameter.KEYWORD_ONLY else index
        if parameter.name != "self":
            yield f"{name} {position} {parameter.replace(annotation=parameter.empty)}"


def members(kind):
    """Return a class's public fields, methods and properties, inherited ones too."""
    own = (vars(each) for each in kind.__mro__[::-1] if "edf2arrow" in each.__module__)
    found = {key: member for each in own for key, member in each.items()}
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    return {
        key: member
        for key, member in found.items()
        if not key.startswith("_") and key not in INTERNAL.get(kind.__name__, "").split()
    }


def public_names():
    for name in ea.__all__:
        found = getattr(ea, name)
        if inspect.isfunction(found) or found is ea.EdfWriter:
            yield from parameters(name, found)
        else:
            yield name
        if not inspect.isclass(found):
            continue
        for key, member in members(found).items():
            if callable(member):
                yield from parameters(f"{name}.{key}", member)
            else:
                yield f"{name}.{key}"
    yield from (f"steps {name}" for name in dict.fromkeys([*TRANSFORM_OPTIONS, *SOURCE_OPTIONS]))
    for name in commands.list_commands(None):
        for option in commands.get_command(None, name).params:
            yield f"edf2arrow {name} {option.opts[0]}"


def test_released_names_are_still_there():
    released = set((RELEASED / "api.txt").read_text().splitlines())
    assert released - set(public_names()) - WIDENED == set()


def test_widened_parameters_take_what_they_took(source):
    ea.convert(source, "lake")
    lake = ea.open_lake("lake")
    assert lake.features("by_place.parquet", 2).rows == {"night": 9}
    assert lake.features(target="by_name.parquet", epoch=2).rows == {"night": 9}
    assert pq.read_table("by_name.parquet") == pq.read_table("by_place.parquet")
    lake.remove(ids="night")
    assert lake.ids == []


@pytest.mark.parametrize("name", [n for n in ea.__all__ if inspect.isclass(getattr(ea, n))])
def test_no_member_is_public_by_accident(name):
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    row = re.search(rf"^\| `{name}\b.*", reference, re.MULTILINE)
    documented = re.findall(r"`(\w+)", row[0] if row else reference)
    assert members(getattr(ea, name)).keys() - documented == set()


def test_type_checkers_see_the_same_names():
    stub = ast.parse((ROOT / "edf2arrow/__init__.pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.name for node in imports for alias in node.names) == ea.__all__


@pytest.mark.parametrize("name", [*LAKES_OF_0_1, *LAKES_OF_0_2, *LAKES_OF_0_3])
def test_released_lakes_open_whole(name):
    lake = ea.open_lake(RELEASED / name)
    assert lake.ids == ["part", "whole"]
    assert lake.verify().ok
    whole = written(lake["whole"], original=name in LAKES_OF_0_3)
    stored = lake.sql("select source_sha256 from recordings where recording_id = 'whole'")
    assert stored[0].to_pylist() == [hashlib.sha256(whole).hexdigest()]
    part = lake["part"].read()
    if name == "version1-delta":
        # A Delta lake spells its columns in lower case.
        part = part.rename_columns(["time", "C4"])
    assert part == ea.open(whole).select("C4").slice(0.5, 5.5).read()
    assert ea.open(whole).annotations() == ea.open(SOURCE).annotations()


def copy_with_times(name):
    """Copy a released lake, and restore the mtimes that its index needs and Git does not keep."""
    shutil.copytree(RELEASED / name, "lake")
    for row in pq.read_table("lake/metadata/_index").to_pylist():
        for file in row["files"]:
            (path,) = Path("lake", file["folder"]).glob(f"{row['recording_id']}.*")
            os.utime(path, ns=(file["modified_ns"],) * 2)


@pytest.mark.parametrize("name", LAKES_OF_0_2)
def test_a_released_index_answers_by_itself(name, opened):
    copy_with_times(name)
    lake = ea.open_lake("lake")
    assert lake.verify(jobs=1).ok
    opened.clear()
    rows = lake.sql("select recording_id, label from channels order by all").to_pydict()
    assert rows == {"recording_id": ["part", *["whole"] * 3], "label": ["C4", "C3", "C4", "Resp"]}
    assert opened == []


@pytest.mark.parametrize(("name", "options"), LAKES_OF_0_2.items())
def test_a_rerun_knows_what_a_released_lake_has(name, options):
    copy_with_times(name)
    Path("night.edf").write_bytes(SOURCE)
    report = ea.convert("night.edf", "lake", id="whole", **options)
    assert [each.id for each in report.skipped] == ["whole"]


def test_released_epochs_open_whole():
    """They are half seconds of C3 and C4 from a released lake, with target 1 in stage W."""
    with ea.open_epochs(RELEASED / "version1-epochs") as epochs:
        assert list(epochs.channels) == ["C3", "C4"]
        assert epochs.sample_rate == 100
        items = epochs[list(range(len(epochs)))]
        assert len(epochs.sequences(2)) == 6
    assert list(items["recording_id"]) == ["part"] * 4 + ["whole"] * 6
    assert list(items["onset"]) == [0.5, 1, 1.5, 5, 0, 0.5, 1, 1.5, 5, 5.5]
    assert list(items["target"]) == [0, 1, 1, 0, 0, 0, 1, 1, 0, 0]
    assert items["channel_mask"].tolist() == [[False, True]] * 4 + [[True, True]] * 6
    whole = np.stack([ea.open(SOURCE).samples(label).reshape(6, 50) for label in ("C3", "C4")], 1)
    part = whole[1:5].copy()
    part[:, 0] = np.nan
    np.testing.assert_array_equal(items["data"], np.concatenate([part, whole]))


def test_a_released_protected_lake_still_protects_and_restores():
    shutil.copytree(RELEASED / "version1-protected", "lake")
    lake = ea.open_lake("lake")
    assert lake.settings.protect
    Path("night.edf").write_bytes(SOURCE)
    assert ea.convert("night.edf", "lake", id="whole", channels="C3", overwrite=True).failed
    assert lake.restore("back", ids="whole").ok
    assert Path("back/night.edf").read_bytes() == SOURCE
    assert "Arousal" in Path("back/night.csv").read_text()


def test_a_released_delta_lake_is_read_and_kept_current():
    shutil.copytree(RELEASED / "version1-delta", "lake")
    assert len(pl.read_delta("lake/signals/100hz")) == 500
    ea.open_lake("lake").remove("part")
    assert len(pl.read_delta("lake/signals/100hz")) == 300


def test_released_attributes_keep_their_values_and_types():
    found = ea.open_lake(RELEASED / "version1-attributes").sql("from attributes order by 1")
    assert found.to_pylist() == [
        {"recording_id": "part", "subject": "008", "age": None, "diagnosis": "control"},
        {"recording_id": "whole", "subject": "007", "age": 41, "diagnosis": "apnea"},
    ]


def test_released_epochs_with_attributes_open_whole():
    """They are half seconds of C4 from the released lake with attributes."""
    with ea.open_epochs(RELEASED / "version2-epochs") as epochs:
        assert epochs.class_names == ["apnea", "control"]
        assert epochs.table["target"].to_pylist() == [1] * 4 + [0] * 6
        assert epochs.table["subject"].to_pylist() == ["008"] * 4 + ["007"] * 6
        assert epochs.table["age"].to_pylist() == [None] * 4 + [41] * 6
        np.testing.assert_array_equal(epochs[4:]["data"].ravel(), ea.open(SOURCE).samples("C4"))


if __name__ == "__main__":
    print(*public_names(), sep="\n")
