"""Print what the extra `all` installs, pinned to the lower bounds in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path


def requirements(project):
    """The dependencies, and those of each extra that `all` names."""
    extras = project["optional-dependencies"]
    (everything,) = extras["all"]
    yield from project["dependencies"]
    for extra in everything.partition("[")[2].removesuffix("]").split(","):
        yield from extras[extra.strip()]


def pinned(requirement):
    """`duckdb>=1.5,<3` gives `duckdb==1.5`, which pip reads as 1.5.0."""
    if requirement.count(">=") != 1 or ";" in requirement:
        sys.exit(f"Write {requirement!r} in pyproject.toml with one >= bound and no marker.")
    name = re.match(r"[\w.-]+(\[.*\])?", requirement)[0]
    version = re.search(r">=\s*([\w.]+)", requirement)[1]
    return f"{name}=={version}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    if project["requires-python"] != f">={python}":
        print(f"Python {python} is not the oldest allowed; PYTHON names another.", file=sys.stderr)
    print(*map(pinned, requirements(project)), sep="\n")
