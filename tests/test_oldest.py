"""What keeps the oldest versions working. `make oldest` then runs on them."""

import ast
import re
import runpy

import pytest

from support import ROOT

floors = runpy.run_path(str(ROOT / ".ci" / "floors.py"))["floors"]

IS_SQL = re.compile(
    r"\b(SELECT|INSERT|UPDATE|DELETE|CREATE|ALTER|PRAGMA|WHERE|CONFLICT|RETURNING)\b"
)
# What SQLite gained after 3.34, or had then only as an option.
TOO_NEW = re.compile(
    r"""ON\s+CONFLICT\s+DO | ON\s+CONFLICT\b.*\bON\s+CONFLICT\s*\( | \bRETURNING\b | DROP\s+COLUMN
    | \bMATERIALIZED\b | [),]\s*STRICT\b | -> | \b(RIGHT|FULL)\s+(OUTER\s+)?JOIN | DISTINCT\s+FROM
    | \btable_list\b | \b(jsonb?(_\w+)? | unixepoch | timediff | format | concat(_ws)? | string_agg
    | unhex | octet_length | sign | ceil(ing)? | floor | trunc | sqrt | pow(er)? | exp | ln | mod
    | log(2|10)? | if)\(""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def statements(source):
    """Each text of a source file that looks like SQL, with ? for what an f-string fills in."""
    for node in ast.walk(ast.parse(source)):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        text = "".join(str(part.value) if isinstance(part, ast.Constant) else "?" for part in parts)
        if IS_SQL.search(text):
            yield text


def test_no_sql_needs_more_than_sqlite_3_34():
    paths = (ROOT / "services").rglob("*.py")
    found = [text for path in paths for text in statements(path.read_text(encoding="utf-8"))]
    assert len(found) > 20
    assert [text for text in found if TOO_NEW.search(text)] == []


@pytest.mark.parametrize(
    "source",
    [
        '("INSERT INTO t VALUES (?)" " ON CONFLICT DO UPDATE SET a = 1")',
        'f"DELETE FROM {table} RETURNING id"',
        '"CREATE TABLE t (a INTEGER) STRICT"',
        "\"SELECT result ->> 'block' FROM blocks\"",
        '"SELECT floor(a) FROM t"',
    ],
)
def test_newer_sql_is_recognised(source):
    assert any(TOO_NEW.search(text) for text in statements(source))


def test_the_floors_come_from_the_requirements_and_the_extras_that_tests_use():
    text = """
        [project]
        name = "p"
        dependencies = ["a>=1.2", "b[c] >= 3,<4"]
        optional-dependencies = {test = ["p[plot]", "d==5"], plot = ["e>=6"], lint = ["f"]}
    """
    assert floors(text, "test") == {"a": "1.2", "b": "3", "d": "5", "e": "6"}
    with pytest.raises(SystemExit, match="'f' must name its oldest version"):
        floors(text, "lint")
    assert "structlog" in floors((ROOT / "pyproject.toml").read_text(), "test")
