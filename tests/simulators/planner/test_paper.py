import csv
import re

import pytest

from qkdpost_simulators.planner import paper
from support import ROOT

# Key bits per 1e5 pulses from an independent search of the same equations, by k and the raw
# key's power of ten: baseline, I, II, III, IV and joint.
REFERENCE = {
    (3, 5): (0.052, 0.104, 0.113, 0.111, 0.112, 0.150),
    (3, 6): (0.296, 0.393, 0.417, 0.413, 0.416, 0.605),
    (3, 7): (0.688, 0.784, 0.820, 0.816, 0.820, 1.153),
    (3, 8): (1.112, 1.176, 1.220, 1.216, 1.222, 1.631),
    (3, 9): (1.502, 1.533, 1.578, 1.574, 1.585, 2.105),
    (3, 10): (1.866, 1.883, 1.924, 1.920, 1.934, 2.506),
    (3, 11): (2.205, 2.216, 2.252, 2.249, 2.264, 2.822),
    (4, 5): (0.028, 0.092, 0.099, 0.097, 0.102, 0.130),
    (4, 6): (0.209, 0.369, 0.387, 0.384, 0.401, 0.604),
    (4, 7): (0.581, 0.795, 0.822, 0.818, 0.856, 1.152),
    (4, 8): (1.068, 1.275, 1.304, 1.301, 1.363, 1.678),
    (4, 9): (1.564, 1.722, 1.750, 1.747, 1.828, 2.207),
    (4, 10): (1.998, 2.097, 2.122, 2.120, 2.232, 2.622),
    (4, 11): (2.358, 2.420, 2.441, 2.440, 2.592, 2.929),
}


def documented(k, power):
    """A row of docs/paper-table.md: the recomputed figures, and the printed ones."""
    part = (ROOT / "docs/paper-table.md").read_text(encoding="utf-8").split(f"| k = {k} |")[1]
    line = re.search(rf"^\| 1e{power} .*", part, re.MULTILINE)[0]
    return [list(map(float, re.findall(rf"{before}(\d\.\d+)", line))) for before in (" ", r"\(")]


@pytest.mark.parametrize(("k", "power"), REFERENCE)
def test_the_search_reaches_the_reference_and_finds_no_more_than_it(k, power):
    row = paper.recompute((k, power))
    found = [rate * 1e5 for rate in row.recomputed.values()]
    assert found == pytest.approx(REFERENCE[k, power], rel=0.01)
    assert found == pytest.approx(documented(k, power)[0], abs=0.002)
    assert [rate * 1e5 for rate in row.printed.values()] == pytest.approx(documented(k, power)[1])
    assert "joint" not in row.not_covered
    assert ("IV" in row.not_covered) == (k == 4 and power >= 9)


def test_the_reference_is_a_true_copy(shared):
    with (shared / "vectors/optimised_rates.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {
        (int(row["k"]), int(row["raw_key_bits"][2:])): tuple(float(row[c]) for c in paper.COLUMNS)
        for row in rows
    } == REFERENCE


def test_the_documented_printed_values_are_the_papers(shared):
    source = (shared / "paper/chau-ng.tex").read_text(encoding="utf-8")
    table = source[source.index("  $10^5$ &") :].split(r"\end{tabular}")[0]
    printed = [float(figure) for figure in re.findall(r"\$(\d\.\d+)\$", table)]
    ours = [x for power in range(5, 12) for k in range(3, 7) for x in documented(k, power)[1]]
    assert len(printed) == 140
    assert ours == printed
