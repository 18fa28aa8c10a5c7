"""Print pip constraints that hold each dependency of users at the lowest version declared."""

import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "docs", "lint", "benchmarks"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, more in project["optional-dependencies"].items():
    if extra not in FOR_DEVELOPERS:
        requirements += more
for requirement in requirements:
    name, lowest = requirement.split(">=")
    print(f"{name.split('[')[0]}=={lowest}")
