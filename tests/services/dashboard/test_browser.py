import time
from threading import Event, Thread

import pytest
from playwright.sync_api import expect

from qkdpost import read_config
from qkdpost_services.dashboard import Dashboard
from qkdpost_simulators import InterceptResend, LinkSimulator
from support.dashboard import HOSTILE, SITE, Rig, chromium, small_blocks, swapped
from support.service import PATIENCE, RunningService

WALL, PHONE = {"width": 1920, "height": 1080}, {"width": 390, "height": 844}
FIRST_PULSE = 2**63 + 1

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A page that must raise no error, break no policy and open no dialog."""
    with browser.new_context(viewport=WALL) as context:
        page, trouble = context.new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "net::ERR" in line.text or trouble.append(line.text))
        yield page
    assert trouble == []


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Twelve blocks of a link in which every text is markup, and a dashboard of it."""
    path = tmp_path_factory.mktemp("watched") / "<i>.ledger"
    config = small_blocks(link={"names": ["<i>signal</i>", "decoy", "<script>"]})
    with (
        Rig(path, config, stream=HOSTILE, first_pulse=FIRST_PULSE) as rig,
        Dashboard("127.0.0.1:0", path, insecure=False) as dashboard,
    ):
        for _ in range(12):
            rig.close_block(warnings=(HOSTILE,))
        rig.finalize(11)
        rig.count(300_000)
        rig.journal.warn("block 12", HOSTILE)
        rig.url, usual, ended = dashboard.url, rig.status.to_map() | {"idle_s": 0}, Event()

        def beat(**changes):
            rig.shown = usual | changes
            dashboard.update(rig.shown)

        def keep_beating():
            while not ended.wait(1):
                dashboard.update(rig.shown)

        rig.beat = beat
        beat()
        Thread(target=keep_beating, daemon=True).start()
        yield rig
        ended.set()


def open_page(page, watched, path="/", **changes):
    watched.beat(**changes)
    page.goto(watched.url + path)


def overflow(page):
    """By how many pixels the page is wider and higher than the window, and what spills over."""
    return page.evaluate(
        """() => {
            const all = document.documentElement;
            const boxes = [...document.querySelectorAll(".panel, .tile, .notice")];
            const spilt = boxes.filter((box) => box.scrollWidth > box.clientWidth);
            return [
                all.scrollWidth - innerWidth,
                all.scrollHeight - innerHeight,
                spilt.map((box) => box.className),
            ];
        }"""
    )


def test_markup_in_users_text_stays_text_and_nothing_comes_from_outside(page, watched):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    open_page(page, watched)
    expect(page.locator(".stream")).to_have_text(HOSTILE)
    expect(page.locator(".warnings li")).to_contain_text(HOSTILE)
    expect(page.locator(".gains")).to_contain_text("<i>signal</i>")
    watched.beat(storage_error=HOSTILE)
    expect(page.locator(".state")).to_contain_text(HOSTILE)
    assert page.locator("img, i, body script").count() == 0
    assert all(url.startswith(watched.url) for url in asked)


def test_the_overview_tells_provisional_from_final_lengths(page, watched):
    open_page(page, watched)
    ledger, rows = watched.book.ledger, page.locator(".recent tbody tr")
    expect(rows.nth(0)).to_contain_text(f"{ledger.block(12)['length_bits']:,}! provisional")
    expect(rows.nth(1)).to_contain_text(f"{ledger.block(11)['length_bits']:,}! final")
    expect(page.locator(".chart circle.final")).to_have_count(2)
    expect(page.locator(".chart circle.provisional")).to_have_count(22)
    now = watched.status.to_map()["open_block"]["length_bits"]
    expect(page.locator(".tile.open")).to_contain_text(f"73% fullprovisional: {now:,} bits")


def test_a_block_opens_to_show_where_its_bits_went_and_its_exact_pulses(page, watched):
    open_page(page, watched)
    page.locator(".recent tbody tr").nth(1).click()
    expect(page.locator("nav h2")).to_have_text("Block 11 (final)")
    names = page.locator(".breakdown tbody th").all_inner_texts()
    assert names[1:] == ["multi-photon and vacuum", "phase errors", "leak", "finite size", "key"]
    cells = page.locator(".breakdown tbody td:nth-child(3)").all_inner_texts()
    raw, *parts = (int(text.replace(",", "")) for text in cells)
    block = watched.book.ledger.block(11)
    assert (sum(parts), parts[-1]) == (raw, block["length_bits"])
    [(first, last)] = block["segments"]
    assert first > FIRST_PULSE
    expect(page.locator(".facts")).to_contain_text(f"{first} to {last}")


def test_refreshing_keeps_what_the_reader_is_typing(page, watched):
    open_page(page, watched, "/block?id=11")
    page.locator("input").fill("3")
    watched.beat(stream="another")
    expect(page.locator(".stream")).to_have_text("another")
    page.keyboard.press("Enter")
    expect(page.locator("nav h2")).to_have_text("Block 3 (provisional)")


def test_a_wall_screen_shows_everything_and_a_phone_scrolls_only_down(page, watched):
    last = watched.status.to_map()["last_block"] | {"misfit": "Check the intensities. " * 7}
    open_page(page, watched, idle_s=60, uptime_s=100, last_block=last, stream="W" * 256)
    expect(page.locator(".notice.alarm")).to_have_count(2)
    assert overflow(page) == [0, 0, []]
    for width in 390, 800, 1366:
        page.set_viewport_size({"width": width, "height": 800})
        assert overflow(page)[::2] == [0, []]


def test_a_site_shows_its_stock_its_peer_and_its_authentication_key(page, watched):
    open_page(page, watched, site=SITE)
    alarms = ["Bob is not there", "The authentication key is running low"]
    expect(page.locator(".notice.alarm strong")).to_have_text(alarms)
    for title, value in ("Stock", "888 Mbit"), ("Efficiency", "1.043"), ("Authent", "1.88 Mbit"):
        expect(page.locator(".tile", has_text=title).locator(".value")).to_have_text(value)
    for width in 390, 800, 1366:
        page.set_viewport_size({"width": width, "height": 800})
        assert overflow(page)[::2] == [0, []]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_all_text_has_enough_contrast(page, watched, scheme):
    page.emulate_media(color_scheme=scheme)
    open_page(page, watched, "/block?id=12")
    pairs = page.evaluate(
        """() => [...document.querySelectorAll("p, a, th, td, dt, h2, strong")].map((element) => {
            let behind = element;
            const colour = () => getComputedStyle(behind).backgroundColor;
            while (colour().startsWith("rgba")) behind = behind.parentElement;
            return [getComputedStyle(element).color, colour()];
        })"""
    )
    for pair in pairs:
        darker, lighter = sorted(map(luminance, pair))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, pair  # WCAG 2, level AA
    assert (luminance(pairs[0][1]) < 0.5) == (scheme == "dark")


def luminance(colour):
    channels = [int(value) / 255 for value in colour[4:-1].split(",")]
    r, g, b = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels)
    return 0.2126 * r + 0.7152 * g + 0.0722 * b


def test_an_open_page_follows_a_real_service_through_its_troubles(page, config_path, tmp_path):
    simulator, state = LinkSimulator(read_config(config_path), seed=1), page.locator(".state")
    with RunningService(config_path, ledger=tmp_path / "ledger", http="127.0.0.1:0") as service:
        url = service.serving["http"]
        service.options["http"] = url.removeprefix("http://")
        page.goto(url)
        expect(state).to_contain_text("Waiting for records")

        def send(records, change=lambda codes: codes):
            drawn = simulator.draw(records)
            with service.producer(HOSTILE) as producer:
                producer.send(drawn.pulses, change(drawn.codes))

        def close_block(*change):
            send(500_000, *change)
            with service.control() as control:
                return control.close_block()

        length, deadline = close_block()["length_bits"], time.monotonic() + PATIENCE
        while (
            f"Counting Block 1 has a provisional length of {length:,} bits"
            not in state.inner_text()
        ):
            assert time.monotonic() < deadline
            send(1)  # or a slow machine would see only that records have stopped
        expect(page.locator(".stream")).to_have_text(HOSTILE)
        close_block(swapped)
        expect(state).to_contain_text("do not fit the configured intensities")
        simulator.attack = InterceptResend()
        close_block()
        expect(state).to_contain_text("Block 3 gives no key")
        expect(state).to_contain_text("look for an eavesdropper")
        expect(state).not_to_contain_text("do not fit")
        expect(state).to_contain_text("Records have stopped")

        service.kill()
        expect(state).to_contain_text("The service is gone It does not answer")
        expect(page).to_have_title("⚠ The service is gone · qkdpost")
        service.start()
        expect(state).to_contain_text("Waiting for records")
        expect(page.locator(".stale")).to_have_count(0)


def test_the_report_is_one_styled_file_in_which_text_stays_text(
    page, watched, qkdpost_cli, tmp_path
):
    qkdpost_cli("report", "--ledger", watched.path, "--out", "report.html")
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert asked == [page.url]
    expect(page.locator(".tiles")).to_have_css("display", "grid")
    expect(page.locator(".stream")).to_have_text("<i>.ledger")
    page.get_by_text("Block 11", exact=True).click()
    expect(page.locator("details[open] .facts").last).to_contain_text(HOSTILE)
    assert page.locator("img, i, script").count() == 0
    page.set_viewport_size(PHONE)
    assert overflow(page)[::2] == [0, []]
