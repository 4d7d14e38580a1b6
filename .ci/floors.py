"""Prints the oldest version that pyproject.toml allows of each dependency, as pip's constraints.

Arguments name extras to include.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for extra in sys.argv[1:] for line in project["optional-dependencies"][extra]]
for requirement in [*project["dependencies"], *extras]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} declares no floor")
    print(re.sub(r"(\[.*\])?>=", "==", requirement.partition(",<")[0]))
