"""The README's and the docs' examples print what is shown, and their lists are complete.

A page's `sh` blocks run as one script, and then its `python` blocks as another. A block with a
name after its language is first saved under that name. An `output` block shows all that the block
before it prints, to stdout and stderr, and `...` in it matches anything. A block without one must
print nothing.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import edf2arrow as ea
from edf2arrow.cli.command_group import commands
from edf2arrow.edf.findings import CODES
from helpers import ROOT, TRANSFORM_OPTIONS, lake_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
END_OF_BLOCK = "=== end of block ==="
# For each language, the command that runs a script and the statement that prints END_OF_BLOCK.
RUNNERS = {
    "sh": (["sh", "-ec"], f"echo '{END_OF_BLOCK}'\n"),
    "python": ([sys.executable, "-c"], f"print('{END_OF_BLOCK}')\n"),
}


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def run_blocks(language, scripts):
    """Run the scripts in one process, and return what each of them printed."""
    command, print_end = RUNNERS[language]
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        # Without buffers, stdout and stderr come in the order that a terminal shows.
        "PYTHONUNBUFFERED": "1",
    }
    result = subprocess.run(
        [*command, "".join(script + print_end for script in scripts)],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert result.returncode == 0, result.stdout
    return result.stdout.split(f"{END_OF_BLOCK}\n")[:-1]


def check_examples(markdown):
    """Run the blocks of a page, and compare what they print with its output blocks."""
    blocks = BLOCK.findall(markdown)
    for _, name, text in blocks:
        if name:
            Path(name).write_text(text, "utf-8")
    printed = {}
    for language in RUNNERS:
        scripts = {index: text for index, (kind, _, text) in enumerate(blocks) if kind == language}
        if scripts:
            printed.update(zip(scripts, run_blocks(language, scripts.values()), strict=True))
    outputs = {index - 1: text for index, (kind, _, text) in enumerate(blocks) if kind == "output"}
    for index, shown in outputs.items():
        assert index in printed, f"This output follows no sh or python block:\n{shown}"
    for index, text in printed.items():
        shown = outputs.get(index, "")
        # A page cannot show spaces at the end of a line.
        actual = re.sub(r" +$", "", text, flags=re.MULTILINE)
        matches = doctest.OutputChecker().check_output(shown, actual, doctest.ELLIPSIS)
        assert matches, f"The page shows:\n{shown}\nBut the block prints:\n{actual}"


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    subprocess.run([sys.executable, ROOT / "examples/make_recordings.py", folder], check=True)
    return folder


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```(sh|python|output)\n", p.read_text("utf-8"))],
    ids=page_name,
)
def test_the_examples_of_a_page_run(page, recordings):
    Path("examples").symlink_to(ROOT / "examples")
    shutil.copytree(recordings, "recordings")
    # The README, the guides and the page on converting make their own lakes.
    if page.parent == ROOT / "docs" and page.name != "ingestion.md":
        lake_of("recordings", "lake")
    check_examples(page.read_text("utf-8"))


def test_an_output_block_is_compared_with_both_streams_of_its_own_block():
    check_examples(
        "```python\nprint(4)\n```\n```output\n4\n```\n"
        "```sh\necho one\n```\n```output\none\n```\n"
        "```sh\ntrue\n```\n"
        "```sh\necho two; echo in 3 s >&2\n```\n```output\ntwo\nin ... s\n```\n"
    )


@pytest.mark.parametrize(
    ("markdown", "message"),
    [
        ("```sh\necho one\n```\n```output\ntwo\n```\n", "But the block prints"),
        ("```sh\necho one; echo warning >&2\n```\n```output\none\n```\n", "But the block prints"),
        ("```sh\necho one\n```\n", "But the block prints"),
        ("```console\necho one\n```\n```output\none\n```\n", "follows no sh or python block"),
        ("```sh\necho broken; false\n```\n", "broken"),
    ],
    ids=["wrong", "incomplete", "not shown", "not run", "failed"],
)
def test_a_faulty_example_is_noticed(markdown, message):
    with pytest.raises(AssertionError, match=message):
        check_examples(markdown)


def test_the_queries_give_what_the_example_recordings_hold(recordings):
    lake = lake_of(recordings, "lake")
    queries = [
        text for kind, _, text in BLOCK.findall((ROOT / "docs/sql.md").read_text()) if kind == "sql"
    ]
    # DuckDB has another name for Trino's function.
    results = (lake.sql(query.replace("sequence(", "generate_series(")) for query in queries)
    _copied, cohort, stages, apneas, around, bucketed = (table.to_pylist() for table in results)
    assert cohort == [{"recording_id": "nap1", "age": 52}]
    assert [row["minutes"] for row in stages] == [3, 14, 9, 7, 7, 3, 12, 9, 7, 7]
    assert len(apneas) == 10
    assert apneas[0]["lowest"] == lake["nap1"].samples("SpO2", 610, 630).min()
    assert sorted(row["lowest"] for row in bucketed) == sorted(row["lowest"] for row in apneas)
    assert len(around) == 70
    lowest = min(around, key=lambda row: row["spo2"])
    assert abs(lowest["lag"] - 30) < 3


def test_the_feature_example_tells_deep_sleep_from_wake(recordings):
    result = subprocess.run(
        [sys.executable, ROOT / "examples/sleep_features.py", recordings, "out"],
        capture_output=True,
        check=True,
        encoding="utf-8",
    )
    found = re.findall(r"stage (\w+)\W+(\d+)\W+([\d.]+)\W+([\d.]+)", result.stdout)
    rows = {stage: figures for stage, *figures in found}
    assert rows["N3"][0] == "36"
    assert float(rows["N3"][1]) > 0.8
    assert float(rows["W"][2]) > 0.7


def test_every_finding_is_documented_with_its_severity():
    listed = re.findall(
        r"^\| `([a-z-]+)` \| (\w+) \|", (ROOT / "docs/reading.md").read_text("utf-8"), re.MULTILINE
    )
    assert dict(listed) == {code: severity for code, (severity, _) in CODES.items()}


def test_the_reference_names_everything_public():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs/reference.md").read_text("utf-8")))
    members = [
        name
        for each in (ea.Recording, ea.Archive, ea.Lake, ea.Epochs, ea.EdfWriter)
        for name in vars(each)
    ]
    public = {*ea.__all__, *members, *commands.list_commands(None), *TRANSFORM_OPTIONS}
    assert {name for name in public - named if not name.startswith("_")} == set()


def anchors_of(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target
        assert path.exists()
        if anchor:
            assert anchor in anchors_of(path)
