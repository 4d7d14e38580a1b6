"""The map to explore, in a real browser."""

import shutil

import pytest

from crabpgm import Network, evaluate_zones
from crabpgm.plots.map import save_map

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
def page(browser, tmp_path):
    """It may ask for nothing but itself, and raise no error."""
    save_map(NETWORK, PLAN, tmp_path / "map.html")
    page, events = browser.new_page(offline=True), []
    for name in ("request", "pageerror", "dialog", "console"):
        page.on(name, lambda event, name=name: events.append(name))
    page.goto((tmp_path / "map.html").as_uri())
    page.wait_for_function("() => view.width > 1")
    yield page
    assert events == ["request"]
    page.close()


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
