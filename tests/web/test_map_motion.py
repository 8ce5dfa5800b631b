"""Peers that move, on the map in a browser."""

import pytest
from playwright.async_api import expect

from quadpeer import limits
from tests.support import legitimate, overlay
from tests.web.browsing import IN_A_BROWSER, centres, showing, shows

pytestmark = [*IN_A_BROWSER, pytest.mark.slow]

# The page's clock goes by frames, so that a slow machine sees as many steps as a fast one.
TRACK = """dot => {
    let now = performance.now();
    performance.now = () => now;
    window.track = new Set();
    const note = () => {
        now += 50;
        track.add(dot.cx.baseVal.value);
        requestAnimationFrame(note);
    };
    note();
}"""
LOOKS = """() => {
    window.looks = new Set();
    window.hasShownAMove = false;
    const header = document.querySelector("header");
    const note = () => {
        looks.add(`${header.innerText} ${ask.getBoundingClientRect().top}`);
        hasShownAMove ||= document.querySelector("#legitimacy").textContent.includes("anchor");
    };
    new MutationObserver(note).observe(page, {childList: true, subtree: true});
    note();
}"""


@pytest.mark.parametrize("motion", ["no-preference", "reduce"])
async def test_one_dot_glides_to_a_new_anchor_and_no_one_comes_or_goes(page, monkeypatch, motion):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", 0.1)
    await page.emulate_media(reduced_motion=motion)
    positions = [(0.1, 0.1), (0.2, 0.9), (0.9, 0.3)]
    async with overlay(positions, slack=0.2) as peers, showing(page, peers[0], "protocol"):
        await page.get_by_role("option", name="p1").click()
        dot = await page.query_selector("[data-name=p1]")
        await dot.evaluate(TRACK)
        dots = await centres(page)
        await peers[1].move((0.9, 0.9))
        await page.wait_for_function("([x, y]) => track.has(x)", arg=dots["p2"])
        track = await page.evaluate("[...track]")
        assert track == sorted(track)
        assert len(track) == 2 if motion == "reduce" else len(track) > 4
        await expect(page.locator("#details")).to_contain_text("0.5,0.5:1,1")
        await shows(page, "3 peers")
        await expect(page.locator("#activity li")).to_have_count(0)


async def test_areas_are_those_of_the_anchor(page):
    positions = [(0.1, 0.1), (0.45, 0.9), (0.9, 0.9)]
    async with overlay(positions, slack=0.2) as peers, showing(page, peers[0], "protocol"):
        await page.get_by_role("option", name="p1").click()
        await peers[1].move((0.55, 0.9))
        await expect(page.locator("#details")).to_contain_text("Position0.55,0.9")
        await expect(page.locator("#details")).to_contain_text("Anchor0.45,0.9A(v)0,0.5:0.5,1")
        await expect(page.locator("#anchor")).to_be_visible()
        await shows(page, "3 peers")


async def test_a_selected_peer_is_kept_in_view_as_it_moves(page):
    positions = [(0.1, 0.1), (0.5, 0.5), (0.9, 0.9)]
    async with overlay(positions, slack=0.3) as peers, showing(page, peers[0]):
        await page.get_by_role("option", name="p1").click()
        for _ in range(5):
            await page.get_by_label("Zoom in").click()
        await peers[1].move((0.7, 0.5))
        await expect(page.locator("#ticks")).to_contain_text("0.70")
        await expect(page.locator("#peers .selected")).to_be_in_viewport()


@pytest.mark.parametrize("view", ["status", "protocol"])
async def test_the_header_and_the_panel_are_still_while_peers_change_anchors(
    page, monkeypatch, view
):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", 0.05)
    positions = [(0.1, 0.1), (0.2, 0.9), (0.9, 0.3), (0.6, 0.6)]
    async with overlay(positions, slack=0.05, period=0.5) as peers, showing(page, peers[0], view):
        await shows(page, "4 peers")
        await page.evaluate(LOOKS)
        # A whole change of anchor may fall between two of the map's surveys, so it is repeated.
        for position in [(0.9, 0.9), (0.2, 0.9)] * 10:
            await peers[1].move(position)
            await legitimate(peers[0], 4)
            if await page.evaluate("hasShownAMove"):
                break
        assert await page.evaluate("hasShownAMove")
        await peers[2].move((0.3, 0.4))
        await legitimate(peers[0], 4)
        await expect(page.locator("#legitimacy")).to_contain_text("It is legitimate")
        assert len(looks := await page.evaluate("[...looks]")) == 1, looks
