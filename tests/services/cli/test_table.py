from qkdpost_services.planning.table import markdown
from qkdpost_simulators.planner.paper import COLUMNS, Row


def test_a_cell_shows_the_recomputed_rate_beside_the_printed_one():
    printed = {"baseline": 0.052e-5, "I": 0.3e-5, "II": 1.3e-5, "III": 0, "IV": 2.81e-5}
    row = Row(4, 10**11, printed, dict.fromkeys(COLUMNS, 2.5921e-5), not_covered=("IV",))
    *_, header, _, line, _, footnote = markdown([row]).splitlines()
    assert [cell.strip() for cell in line.split("|")[1:-1]] == [
        *("1e11", "2.592 (0.052)", "2.592 (0.300)", "2.592 (1.30)", "2.592 (0.000)"),
        *("2.592* (2.81)", "2.592"),
    ]
    assert header.index("IV (D)") == line.index("2.592*")
    assert "joint" in footnote
