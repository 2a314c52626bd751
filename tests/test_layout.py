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


def imports(package):
    found = set()
    for path in PACKAGES[package].rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                found.add(node.module.split(".")[0])
    assert package in found
    return found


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
