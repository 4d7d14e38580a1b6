"""The map to explore, in a real browser."""

import shutil
from dataclasses import replace

import pytest

from crabpgm import Network, Schedule, evaluate_zones, solve
from crabpgm.plots.map import save_map
from crabpgm.radio.buildings import Buildings
from tests.plots.test_map import WALLED
from tests.radio.layouts import scatter

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x onerror=alert(1)>北"
PLAN = {MARKUP: [(0, 5), (90, 5)], "behind": [(0, 5), (170, 5)], "far": [(0, 5)]}
NETWORK = Network.from_tables(
    {"id": [MARKUP, "behind", "far"], "x": [0, -15, -110], "y": [0, 0, 0]},
    {"id": ["lost", "car", "aside", "hidden"], "x": [200, 0, -50, 0], "y": [0, 80, -50, -200]},
    buildings=[[(-90, -100), (30, -100), (30, -130), (-90, -130)]],
)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    """Open a map, which may ask for nothing but itself, and raise no error."""
    page, events = browser.new_page(offline=True), []
    for name in ("request", "pageerror", "dialog", "console"):
        page.on(name, lambda event, name=name: events.append(name))

    def opened(network, plan):
        save_map(network, plan, tmp_path / "map.html")
        page.goto((tmp_path / "map.html").as_uri())
        page.wait_for_function("() => view.width > 1 && !frame")
        return page

    yield opened
    assert events == ["request"]
    page.close()


@pytest.fixture
def page(show):
    return show(NETWORK, PLAN)


def place(page, table, index):
    x, y = page.evaluate(f"onScreen({table}, {index})")
    box = page.locator("#map").bounding_box()
    return box["x"] + x, box["y"] + y


def details(page, table, index):
    page.mouse.move(*place(page, table, index))
    return page.locator("#tip").inner_text()


def test_pointing_tells_of_a_vehicle_and_of_a_gnb(page):
    zones, car = evaluate_zones(NETWORK, PLAN), details(page, "zones", 1)
    for text in (MARKUP, f"{zones['sinr_db'][1]:.1f} dB", f"{zones['rate_mbps'][1]:,.0f} Mb/s"):
        assert text in car
    gnb = details(page, "gnbs", 0)
    assert f"gNB {MARKUP}" in gnb
    assert "2 beams. Load: 1 vehicle" in gnb
    assert page.locator("img").count() == 0


def test_the_unserved_are_counted_and_say_why(page):
    assert page.locator("#unserved label").count() == 3
    assert "Drowned by\tbehind" in details(page, "zones", 0)
    assert "outside every beam" in details(page, "zones", 2)
    assert "blocked" in details(page, "zones", 3)


def test_it_pans_and_zooms_about_the_pointer(page):
    def picture():
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        return page.evaluate("$('map').toDataURL()")

    (x, y), far, before = place(page, "gnbs", 0), place(page, "zones", 0), picture()
    page.mouse.move(x, y)
    page.mouse.wheel(0, -200)
    page.wait_for_function("() => view.scale > 1.2 * wholeScale()")
    assert place(page, "gnbs", 0) == pytest.approx((x, y), abs=1)
    assert place(page, "zones", 0)[0] > far[0] + 20
    page.mouse.down()
    page.mouse.move(x + 40, y - 25)
    page.mouse.up()
    assert place(page, "gnbs", 0) == pytest.approx((x + 40, y - 25), abs=2)
    assert picture() != before


def test_angles_are_labelled(page):
    assert "90° counter-clockwise from east" in details(page, "zones", 1)
    assert "earing" not in details(page, "zones", 1) + details(page, "gnbs", 0)


def test_a_geographic_network_has_compass_bearings(show):
    network = Network.from_tables({"lat": [52.2], "lon": [9.3]}, {"lat": [52.2], "lon": [9.299]})
    page = show(network, {"g0": [(180, 5)]})
    assert "270° clockwise from north" in details(page, "zones", 0)
    assert "180°\t270°" in details(page, "gnbs", 0)


def test_a_schedule_shows_time_shares_and_service_out_of_sight(show):
    page = show(WALLED, Schedule([{"g": ["open", "behind"]}, {"g": ["open"]}]))
    assert page.locator("h1").inner_text() == "Schedule"
    assert page.locator("#served label").count() == 2
    assert "out of sight" not in details(page, "zones", 0)
    for text in ("Served out of sight", "Share of slots\t50%"):
        assert text in details(page, "zones", 1)
    assert "not scheduled" in details(page, "zones", 2)
    assert "2 tracking beams" in details(page, "gnbs", 0)


def test_interaction_edges_are_a_layer_that_starts_hidden(show):
    network = scatter(0, gnbs=5, zones=40)
    page = show(network, solve(network, "crab", max_iterations=2))
    before, switch = page.evaluate("$('map').toDataURL()"), page.get_by_label("interaction edges")
    assert not switch.is_checked()
    switch.check()
    page.wait_for_function("() => !frame")
    assert page.evaluate("$('map').toDataURL()") != before


def test_a_courtyard_is_not_filled(show):
    rings = [[(-r, 20 - r), (r, 20 - r), (r, 20 + r), (-r, 20 + r)] for r in (15, 8)]
    page = show(replace(WALLED, buildings=Buildings.from_polygons([rings])), {})
    row = "[...$('map').getContext('2d').getImageData(0, screenY(0), view.width, 1).data]"
    reds = page.evaluate(row)[::4]
    assert [reds[int(x)] for x in page.evaluate("[11, 3].map(screenX)")] == [0xDC, 0xFF]
