"""The map in headless Chromium, against peers that are real processes."""

import json
import os
import re
import signal
from itertools import pairwise

import pytest
from playwright.async_api import expect
from pytest_asyncio import fixture

from quadpeer.web.server import serve
from tests.support import cli, cli_json, free_port, overlay
from tests.web.browsing import IN_A_BROWSER, MARKUP, centres, shows

pytestmark = IN_A_BROWSER


async def click_at(page, across, down):
    box = await page.locator("#sea").bounding_box()
    await page.mouse.click(box["x"] + across * box["width"], box["y"] + down * box["height"])


async def find(page, name):
    await page.get_by_label("Find a peer by name").fill(name)
    await page.keyboard.press("Enter")


async def hops(page):
    """The names at the two ends of each hop that is drawn."""
    dots = await centres(page)

    def name_at(*point):
        return next(n for n, at in dots.items() if at == pytest.approx(point, abs=0.1))

    paths = await page.eval_on_selector_all("path.hop", "all => all.map(p => p.getAttribute('d'))")
    numbers = [[float(x) for x in re.findall(r"-?[\d.]+", path)] for path in paths]
    return [(name_at(*path[:2]), name_at(*path[-2:])) for path in numbers]


async def test_a_click_draws_the_search_and_a_crash_is_seen(page, spawn):
    cluster = spawn("cluster", "--peers", 6, "--base-port", 0, "--http", 0, "--period", 0.5)
    cluster.wait_for("Ctrl-C")
    via = re.search(r"--via (\S+)", cluster.stdout)[1]
    await page.goto(re.search(r"http://\S+", cluster.stdout)[0])
    await shows(page, "6 peers")
    await expect(page.get_by_text("Natural Earth")).to_be_visible()
    await expect(page.locator("#land")).to_be_visible()

    # Of the two western peers only one is the first's quad edge, so one search has two hops.
    lengths = set()
    for lat, lon in ((45, -90), (-45, -90)):
        await click_at(page, (lon + 180) / 360, (90 - lat) / 180)
        at = await page.input_value("[name=at]")
        assert json.loads(f"[{at}]") == pytest.approx([lat, lon], abs=1)
        path = [peer["name"] for peer in cli_json("search", at, "--trace", "--via", via)["path"]]
        await expect(page.locator("#path")).to_have_text(" → ".join(path))
        await expect(page.locator("path.hop")).to_have_count(len(path) - 1)
        assert await hops(page) == list(pairwise(path))
        lengths.add(len(path) - 1)
    assert lengths == {1, 2}

    victim, pid = re.search(r"(?s)Ask the nearest, (\w+).*kill -9 (\d+)", cluster.stdout).groups()
    os.kill(int(pid), signal.SIGKILL)
    await expect(page.locator("#marks .lost")).to_have_attribute("data-name", victim)
    await expect(page.get_by_role("status").first).to_have_text("5 peers 1 problem")
    await expect(page.locator("#activity")).to_contain_text(victim)
    await page.close()
    assert cluster.stop() == 0


async def test_markup_stays_text_and_the_map_outlasts_its_peer(page, spawn, run_peer, tmp_path):
    key, address = tmp_path / "key", f"127.0.0.1:{free_port()}"
    cli("keygen", key)

    def start():
        peer = run_peer(
            MARKUP, "0.3,0.3", "--tag", f"a={MARKUP}", "--key-file", key, listen=address
        )
        peer.wait_for("reachable")
        return peer

    peer = start()
    server = spawn("map", "--via", address, "--key-file", key, "--http", 0, "--json")
    server.wait_for("}")
    await page.goto(json.loads(server.stdout)["url"] + "#protocol")
    await shows(page, "1 peer")
    await click_at(page, 0.3, 0.7)
    await expect(page.locator("#details h3")).to_have_text(MARKUP)
    await expect(page.locator("#details")).to_contain_text(f"a={MARKUP}")
    await expect(page.locator("#path")).to_have_text(MARKUP)
    await expect(page.locator("#names")).to_contain_text("<img src=x")
    assert await page.locator("[onerror]").count() == 0

    peer.stop(signal.SIGKILL)
    await expect(page.get_by_role("alert")).to_contain_text(address)
    start()
    await shows(page, "1 peer")
    await expect(page.get_by_role("alert")).to_be_hidden()
    await page.close()
    assert server.stop() == 0


async def test_the_page_recovers_when_the_peer_that_serves_it_is_back(page, run_peer):
    port = free_port()
    peer = run_peer("first", "0.5", "--http", port)
    peer.wait_for("reachable")
    await page.goto(f"http://127.0.0.1:{port}/")
    await shows(page, "1 peer")
    peer.stop(signal.SIGKILL)
    await expect(page.get_by_role("alert")).to_contain_text("is gone")
    await expect(page.locator("#verdict")).to_have_text("no connection")
    run_peer("second", "0.5,0.5", "--http", port)
    await expect(page.locator("#names")).to_have_text("second")
    await expect(page.get_by_role("alert")).to_be_hidden()
    await page.close()
    # The browser itself reports each connection that fails.
    page.trouble[:] = [line for line in page.trouble if "net::ERR_" not in line]


@fixture(loop_scope="module")
async def hall(page):
    """The page, on a three-dimensional box in which two peers share a position."""
    positions = [(10, 70, 1), (10, 70, 1), (90, 60, 11), (100, 10, 6)]
    async with (
        overlay(positions, space="box:0,0,0:120,80,12", period=1.0) as peers,
        serve("0", lambda: peers[0], view="protocol") as url,
    ):
        await page.goto(url)
        await shows(page, "4 peers")
        yield page
        await page.close()


async def test_finding_a_peer_and_asking_about_a_region(hall):
    dots = await centres(hall)
    assert dots["p0"] != dots["p1"]
    await find(hall, "P2")
    await expect(hall.locator("#details")).to_contain_text("60,40,0:120,80,12")
    await expect(hall.locator("#areas .area")).to_have_count(2)
    await expect(hall.locator("#quad path")).to_have_count(2)
    await find(hall, "nobody")
    await expect(hall.locator("#not-found")).to_contain_text("nobody")

    await hall.get_by_label("Nearest").check()
    await hall.get_by_label("Count").fill("2")
    await click_at(hall, 0.9, 0.9)
    await expect(hall.locator("#result li button")).to_have_text(["p3", "p2"])
    await hall.get_by_label("Within").check()
    await expect(hall.locator("#result li button")).to_have_text(["p3"])
    await expect(hall.locator("#peers .found")).to_have_attribute("data-name", "p3")


async def test_at_the_deepest_zoom_nothing_reaches_far_enough_to_hang_a_browser(hall):
    await hall.locator("[data-name=p2]").hover()
    await hall.mouse.wheel(0, -10_000)
    await expect(hall.locator("[data-name=p3]")).to_have_count(0)
    numbers = re.findall(r"[\d.]+", await hall.locator("#list").get_attribute("d"))
    assert all(float(number) < 20_000 for number in numbers)


async def test_zoom_axes_pan_and_phone_width(hall):
    async def change(action):
        """The height from p2 down to p3, and p3's own, once the action has moved p3."""
        before = await hall.locator("[data-name=p3]").get_attribute("cy")
        await action
        await expect(hall.locator("[data-name=p3]")).not_to_have_attribute("cy", before)
        dots = await centres(hall)
        return dots["p3"][1] - dots["p2"][1], dots["p3"][1]

    async def height():
        return float(await hall.locator("#sea").get_attribute("height"))

    fitted = await height()
    between, _ = await change(hall.locator("#map").press("+"))
    assert between == pytest.approx(1.5 * fitted * 50 / 80, abs=0.1)
    between, y = await change(hall.locator("#up").select_option("z"))
    assert between == pytest.approx(await height() * 5 / 12, abs=0.1)
    await hall.mouse.move(400, 400)
    await hall.mouse.down()
    assert await change(hall.mouse.move(400, 440)) == pytest.approx((between, y + 40), abs=0.1)
    await hall.mouse.up()

    await hall.set_viewport_size({"width": 360, "height": 700})
    assert await hall.evaluate("document.documentElement.scrollWidth") == 360


async def test_a_hidden_page_closes_its_stream_until_it_is_shown(hall):
    script = """value => {
        Object.defineProperty(document, "hidden", {value, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    async with hall.expect_event("requestfailed", lambda request: request.url.endswith("/v1/map")):
        await hall.evaluate(script, True)
    async with hall.expect_response("**/v1/map"):
        await hall.evaluate(script, False)
    await shows(hall, "4 peers")
