"""Imports run one way, and the library stays free of sockets, threads and clocks."""

import ast
import doctest
import importlib
import subprocess
import sys

import pytest

from support import ROOT

PACKAGES = {
    "qkdpost": ROOT / "qkdpost" / "qkdpost",
    "qkdpost_simulators": ROOT / "simulators" / "qkdpost_simulators",
    "qkdpost_services": ROOT / "services" / "qkdpost_services",
}
LIVE = {"zmq", "socket", "select", "threading", "multiprocessing", "asyncio", "time", "datetime"}
# From the top down. A room may import only the rooms that come after it.
ROOMS = {
    "qkdpost": """
        __init__ protocol export logs reading window sifting copies landmarks engine formats
        blocks streams what_ifs counts_files settlement breakdown explanation results printing
        figures fit correction reasons
        sources bounds counts records columns timetags config reconciliation toeplitz
        authentication text chance memory errors
    """,
    "qkdpost_simulators": """
        __init__ audit planner sides tags generator course model attack_text attacks detections
        truth photons passes channel
    """,
    "qkdpost_services": """
        __main__ __init__ cli site delivery service dashboard planning jobs clients storage
        transport console
    """,
}


def imported_names(path):
    """The dotted name of all that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(package):
    paths = PACKAGES[package].rglob("*.py")
    found = {name.split(".")[0] for path in paths for name in imported_names(path)}
    assert package in found
    return found


def room_of(path, package):
    return path.relative_to(PACKAGES[package]).parts[0].removesuffix(".py")


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_down_the_rooms_of_a_package(package):
    rooms, paths = ROOMS[package].split(), sorted(PACKAGES[package].rglob("*.py"))
    assert {room_of(path, package) for path in paths} == set(rooms)
    upwards = []
    for path in paths:
        for name in imported_names(path):
            top, room, *_ = *name.split("."), ""
            level = rooms.index(room if room in rooms else "__init__")
            if top == package and level < rooms.index(room_of(path, package)):
                upwards.append(f"{path.relative_to(ROOT)} imports {name}")
    assert upwards == []


@pytest.mark.parametrize(
    ("package", "tests"), list(zip(PACKAGES, ["library", "simulators", "services"], strict=True))
)
def test_the_tests_mirror_the_rooms(package, tests):
    paths = (ROOT / "tests" / tests).glob("*/test_*.py")
    assert set() < {path.parent.name for path in paths} <= set(ROOMS[package].split())


def test_the_library_imports_neither_other_package_and_nothing_live():
    assert not imports("qkdpost") & {"qkdpost_simulators", "qkdpost_services", "concurrent", *LIVE}


def test_the_simulators_do_not_import_the_services():
    assert "qkdpost_services" not in imports("qkdpost_simulators")


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("qkdpost_services.cli", "numpy zmq pydantic rich"),
        ("qkdpost_services.cli.serve", "scipy matplotlib distributed"),
    ],
)
def test_start_up_loads_only_what_it_needs(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(loaded.stdout.split()) & set(unwanted.split())


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_exists(package):
    module = importlib.import_module(package)
    assert all(getattr(module, name) is not None for name in module.__all__)


def test_the_examples_in_docstrings_are_right():
    attempted = 0
    for folder in PACKAGES.values():
        for path in folder.rglob("*.py"):
            if ">>> " in path.read_text(encoding="utf-8"):
                parts = path.relative_to(folder.parent).with_suffix("").parts
                outcome = doctest.testmod(importlib.import_module(".".join(parts)))
                assert not outcome.failed
                attempted += outcome.attempted
    assert attempted
