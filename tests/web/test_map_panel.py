"""The map keeps what the user has asked for in sight."""

import asyncio
from random import Random

import pytest
from playwright.async_api import expect

from quadpeer import limits
from tests.support import free_port, legitimate, overlay
from tests.web.browsing import IN_A_BROWSER, Standing, centres, next_frame, showing, shows
from tests.web.test_map_health import SQUARE, crash, row

pytestmark = [*IN_A_BROWSER, pytest.mark.slow]

CITY = [(59.9 + Random(n).random() / 20, 10.7 + Random(-n).random() / 10) for n in range(1, 9)]


@pytest.fixture(autouse=True)
def short_rest(monkeypatch):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", 0.1)


async def is_uncovered(page, selector):
    """All of it is in the viewport, and nothing lies over it."""
    await expect(element := page.locator(selector).first).to_be_in_viewport(ratio=0.99)
    script = """e => {
        const { x, y, width, height } = e.getBoundingClientRect();
        return e.contains(document.elementFromPoint(x + width / 2, y + height / 2));
    }"""
    return await element.evaluate(script)


async def click_dot(page, name):
    box, (x, y) = await page.locator("#map").bounding_box(), (await centres(page))[name]
    await page.mouse.click(box["x"] + x, box["y"] + y)


async def ask(page, position):
    await page.get_by_label("Position").fill(position)
    await page.keyboard.press("Enter")


async def peers_in_view(page):
    await next_frame(page)
    box, dots = await page.locator("#map").bounding_box(), await centres(page)
    return {n for n, (x, y) in dots.items() if 0 < x < box["width"] and 0 < y < box["height"]}


@pytest.mark.parametrize("size", [(1366, 650), (1280, 800), (375, 667)], ids=str)
async def test_what_was_asked_for_is_in_view_during_an_incident(page, size):
    await page.set_viewport_size({"width": size[0], "height": size[1]})
    async with overlay(SQUARE) as peers, showing(page, peers[0], "protocol"):
        for number in range(8):
            await peers[0].offer(f"down{number}", port=free_port(), health="tcp", ttl="1h")
        for peer, weight in zip(peers[1:], (1, 3, 1), strict=True):
            await peer.offer("web", port=80, weight=weight)
        await expect(page.locator("#verdict")).to_have_text("8 problems")
        await click_dot(page, "p3")
        for part in "#path", "#details h3", "#details dd":
            assert await is_uncovered(page, part), part
        await page.keyboard.press("Escape")
        await page.select_option("#service", "web")
        await expect(page.locator("#shares text")).to_have_text(["25%", "75%"])
        await expect(page.locator("#offered")).to_contain_text("DNS answers and requests")
        assert await is_uncovered(page, "#instances li:nth-child(2) strong")
        await row(page, "p3").click()
        assert await is_uncovered(page, "#details h3")
        await expect(page.locator("#shares text")).to_have_text(["100%"])


async def test_a_search_is_asked_again_when_the_edges_change_and_says_why_it_ends(page):
    places = [(0.1, 0.9), (0.6, 0.9), (0.6, 0.6), (0.9, 0.6), (0.9, 0.9), (0.8, 0.8)]
    async with overlay(places) as peers, showing(page, peers[0], "protocol"):
        await ask(page, "0.7,0.1")
        await expect(page.locator("#result")).to_contain_text("lies in an empty area")
        paths = [(await peers[0].search(place, trace=True)).path for place in places]
        _, first_hop, *_, target = max(paths, key=len)
        await ask(page, ",".join(map(str, target.position)))
        await expect(page.locator("#path")).to_contain_text(first_hop.name)
        await crash(peers[int(first_hop.name[1])])
        await legitimate(peers[0], len(places) - 1)
        path = (await peers[0].search(target.position, trace=True)).path
        await expect(page.locator("#path")).to_have_text(" → ".join(peer.name for peer in path))


async def test_a_state_shows_through_a_ring_and_a_lost_peers_link_keeps_the_focus(page):
    async with overlay(SQUARE) as peers, showing(page, peers[0]):
        await peers[0].offer("web", port=free_port(), health="tcp")
        await crash(peers[3])
        await expect(page.locator("#troubles")).to_contain_text("quadpeer forget NAME")
        await (link := page.locator("#troubles").get_by_role("button", name="p3")).focus()
        line = page.locator("#troubles li").first
        await expect(line).not_to_have_text(await line.inner_text())
        await peers[1].offer("db", port=free_port(), health="tcp")
        await expect(page.locator("#verdict")).to_have_text("3 problems")
        await expect(link).to_be_focused()
        await link.press("Enter")
        for ring, name in (".selected", "p3"), (".via", "p0"):
            await expect(page.locator(f"#peers {ring}")).to_have_css("fill", "none")
            # Both are measured in one call, because a redraw replaces the elements.
            script = "all => all.map(s => document.querySelector(s).getBoundingClientRect().width)"
            widths = await page.evaluate(script, [f"#peers {ring}", f"#marks [data-name={name}]"])
            assert widths[0] > widths[1]
        await peers[1].forget("p3")
        await expect(page.locator("#marks .lost")).to_have_count(0)


async def test_a_hidden_tab_does_not_take_a_leaver_for_lost(page):
    hide = """value => {
        Object.defineProperty(document, "hidden", {value, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    async with overlay(SQUARE) as peers, showing(page, peers[0]):
        await shows(page, "4 peers")
        await page.evaluate(hide, True)
        await peers[3].leave()
        for peer in peers[:3]:
            for loss in peer._node.incarnations.current.core.losses.departed.values():
                loss.at -= 3600
        await page.evaluate(hide, False)
        await shows(page, "3 peers")


async def test_zooming_keeps_something_in_view(page):
    async with showing(page, Standing("geo", CITY)):
        for delta, (x, y) in (300, (150, 200)), (-300, (700, 600)):
            await page.mouse.move(x, y)
            for _ in range(14):
                await page.mouse.wheel(0, delta)
                assert await peers_in_view(page)
        await page.get_by_label("Fit the peers").click()
        await row(page, "p2").click()
        for _ in range(8):
            await page.locator("#map").press("+")
        assert "p2" in await peers_in_view(page)


async def test_a_far_place_a_long_name_and_the_pages_own_way_to_write_a_radius(page):
    names = ["a" * 45, "b"]
    async with overlay(CITY[:2], names=names, space="geo") as peers, showing(page, peers[0]):
        await page.get_by_label("Within").check()
        await page.get_by_label("Radius").fill("5,000 km")
        await ask(page, "30,31")
        await expect(page.locator("#result li")).to_have_count(2)
        for number in 1, 2:
            assert await is_uncovered(page, f"#result li:nth-child({number}) span")
        assert await peers_in_view(page)
        await expect(page.locator("#answer .target")).to_be_in_viewport()


async def test_activity_names_the_service_and_the_direction(page):
    activity = page.locator("#activity")
    async with overlay(SQUARE[:2]) as (own, peer), showing(page, own):
        await peer.offer("job", port=81)
        await expect(activity).to_contain_text("p1: job at 127.0.0.1:81 was offered")
        await peer.offer("job", port=81, ttl=0.1)
        await expect(activity).to_contain_text("p1: job at 127.0.0.1:81 is no longer offered")
        await asyncio.gather(*(peer.offer("web", port=80 + n, replace=False) for n in range(7)))
        await expect(activity).to_contain_text("7 instances of web were offered")
        await peer.drain()
        await expect(activity).to_contain_text("7 instances of web are draining")
