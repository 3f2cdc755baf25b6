"""The locks that `make` installs from."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
MAKEFILE = dict(re.findall(r"^(\w+) := (.*)$", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE))
PYTHONS = MAKEFILE["LOCKED_PYTHONS"].split()


def test_the_locks_begin_with_the_oldest_supported_python():
    assert sorted(file.stem for file in (ROOT / "locks").glob("*.txt")) == PYTHONS
    assert SETTINGS["project"]["requires-python"] == f">={PYTHONS[0]}"


@pytest.mark.parametrize("python", PYTHONS)
def test_a_lock_has_only_exact_versions_and_they_satisfy_the_project(python):
    lines = [line for line in (ROOT / "locks" / f"{python}.txt").read_text("utf-8").splitlines() if line[0] != "#"]
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/]+)?", line)] == []
    pins = [line.partition(" ;")[0].split("==") for line in lines]
    project = SETTINGS["project"]
    wanted = [*project["dependencies"], *SETTINGS["build-system"]["requires"], *MAKEFILE["BUILD_TOOLS"].split()]
    wanted += [text for extra in project["optional-dependencies"].values() for text in extra]
    for requirement in map(Requirement, wanted):
        if requirement.name != project["name"]:
            versions = [version for name, version in pins if name == canonicalize_name(requirement.name)]
            assert versions and all(map(requirement.specifier.contains, versions)), f"{requirement}: run make lock"
