import re
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost_services.dashboard import charts
from qkdpost_services.dashboard.markup import join, tag
from qkdpost_services.storage.ledger.history import Spread, Stretch

NOON = 1_800_000_000


def block(number, closed_at, rate, provisional=0):
    spread = Spread(rate, rate, rate)
    return Stretch(number, number, closed_at, provisional, int(not rate), 0, spread, spread, None)


def draw(blocks, now):
    axis = charts.time_axis(blocks, now)
    return ElementTree.fromstring(charts.series(charts.KEY_RATE, blocks, axis))


def place(element, name):
    return float(element.get(name).removesuffix("%"))


def test_a_point_lies_at_the_label_of_its_value_and_its_time():
    chart = draw([block(1, NOON - 50, 900), block(2, NOON - 30, 400)], NOON)
    labels = {text.text: text for text in chart.iter("text")}
    _, point = chart.iter("circle")
    assert place(point, "cy") == place(labels["400"], "y")
    assert place(point, "cx") == place(labels[charts.clock(NOON - 30, "%H:%M:%S")], "x")


def test_shapes_tell_final_from_provisional_from_no_key():
    chart = draw([block(1, NOON, 5), block(2, NOON, 5, 1), block(3, NOON, 0, 1)], NOON)
    marks = [(mark.tag, mark.get("class")) for mark in chart.iterfind(".//*[title]")]
    assert marks == [("circle", "final"), ("circle", "provisional"), ("path", "keyless")]


def test_no_line_is_drawn_across_a_pause():
    times = [0, 1, 2, 3, 500, 501]
    chart = draw([block(n, NOON + t, 5) for n, t in enumerate(times, 1)], NOON + 501)
    assert re.sub("[^ML]", "", chart.find(".//*[@class='line']").get("d")) == "MLLLML"


@given(st.lists(st.tuples(st.floats(-1e8, 1e8), st.just(0) | st.floats(1e-9, 1e15)), min_size=1))
def test_everything_stays_inside_the_chart_even_if_the_clock_jumps(points):
    chart = draw([block(n, NOON + t, rate) for n, (t, rate) in enumerate(points, 1)], NOON)
    assert all(0 <= float(value) <= 100 for value in percentages(chart))
    assert 2 <= len(list(chart.iter("text"))) <= 17


def percentages(chart):
    values = [value for element in chart.iter() for value in element.attrib.values()]
    return [value[:-1] for value in values if value.endswith("%")]


@pytest.mark.parametrize("last", [1, 2, 7, 42, 10**6])
def test_the_reports_axis_names_only_blocks_that_exist(last):
    axis = charts.block_axis([block(last, NOON, 1)], lambda number: NOON)
    named = [int(lines[0].replace(",", "")) for _, lines in axis.labels.values()]
    assert 1 <= named[0] <= named[-1] <= last


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1))
def test_text_stays_text_in_content_and_attributes(text):
    element = ElementTree.fromstring(join(tag("p", [text, None, [tag("b", text)]], title=text)))
    assert (element.text, element.get("title"), element[0].text) == (text, text, text)
