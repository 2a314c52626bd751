"""Print pip constraints that hold each requirement of pyproject.toml at its oldest version."""

import re
import sys
import tomllib
from pathlib import Path

_FLOOR = re.compile(r"(?P<name>[\w.-]+)(?:\[[\w,-]+\])?\s*[>=~]=\s*(?P<version>[\w.]+)(?:,.*)?")


def floors(pyproject: str, extra: str) -> dict[str, str]:
    """The oldest version of everything that installing the project with `extra` asks for."""
    project = tomllib.loads(pyproject)["project"]
    extras, found = project["optional-dependencies"], {}
    waiting = [*project["dependencies"], *extras[extra]]
    for requirement in waiting:
        if own := re.fullmatch(rf"{project['name']}\[(.+)\]", requirement):
            waiting += [each for name in own[1].split(",") for each in extras[name.strip()]]
        elif floor := _FLOOR.fullmatch(requirement):
            found[floor["name"]] = floor["version"]
        else:
            sys.exit(f"pyproject.toml: {requirement!r} must name its oldest version, as NAME>=1.2")
    return found


if __name__ == "__main__":
    text = (Path(__file__).resolve().parents[1] / "pyproject.toml").read_text()
    for name, version in floors(text, "test").items():
        print(f"{name}=={version}")
