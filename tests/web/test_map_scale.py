"""The map in a browser, from one building to the world."""

import itertools
import math
from random import Random

import pytest
from playwright.async_api import expect

from quadpeer import limits
from quadpeer.geometry import sphere
from quadpeer.geometry.notation import to_radius
from quadpeer.geometry.spaces import parse_space
from tests.support import overlay
from tests.web.browsing import IN_A_BROWSER, Standing, centres, next_frame, showing

pytestmark = [*IN_A_BROWSER, pytest.mark.slow]

WIDE, PHONE = {"width": 1200, "height": 800}, {"width": 360, "height": 700}


def cross(lat, lon, metres):
    """West, east, south and north of a place."""
    up = math.degrees(metres / sphere.EARTH_RADIUS)
    across = up / math.cos(math.radians(lat))
    sides = [(lat, math.remainder(lon + sign * across, 360)) for sign in (-1, 1)]
    return [*sides, (lat - up, lon), (lat + up, lon)]


async def distance_by_the_bar(page, space, a, b):
    dots, bar = await centres(page), page.locator("#bar")
    length = to_radius((await bar.text_content()).replace(",", ""), geo=space == "geo")
    return math.dist(dots[a], dots[b]) * length / (await bar.bounding_box())["width"]


@pytest.mark.parametrize(
    ("space", "positions", "has_land"),
    [
        pytest.param("geo", cross(-33.86, 151.2, 20), False, id="building"),
        pytest.param("geo", cross(60, 10.75, 6000), False, id="city"),
        pytest.param("geo", cross(-17, 179.99, 9000), False, id="antimeridian"),
        pytest.param("geo", cross(0, 20, 8e6), True, id="world"),
        pytest.param("box:0,0:900,20", [(400, 9), (430, 9), (410, 2), (410, 19)], False, id="box"),
    ],
)
async def test_it_opens_fitted_and_the_scale_bar_is_true_both_ways(
    page, space, positions, has_land
):
    async with showing(page, Standing(space, positions)):
        for size in (WIDE, PHONE):
            await page.set_viewport_size(size)
            await next_frame(page)
            await next_frame(page)  # the one after the page has learnt its size
            view, dots = await page.locator("#map").bounding_box(), await centres(page)
            assert all(0 < x < view["width"] and 0 < y < view["height"] for x, y in dots.values())
            assert dots["p0"][0] < dots["p1"][0] and dots["p2"][1] > dots["p3"][1]
            assert math.dist(dots["p0"], dots["p1"]) > min(view["width"], view["height"]) / 3
            for a, b in ((0, 1), (2, 3)):
                true = parse_space(space).distance(positions[a], positions[b])
                shown = await distance_by_the_bar(page, space, f"p{a}", f"p{b}")
                assert shown == pytest.approx(true, rel=0.005)
        await expect(page.locator("#land")).to_be_visible(visible=has_land)
        assert bool(await page.get_attribute("#grid", "d")) != has_land


async def test_from_the_world_a_row_leads_to_its_city_where_a_circle_is_round(page):
    positions = [*cross(60, 10.75, 3000)[:2], (-34, 151), (34, -118)]
    async with overlay(positions, space="geo", period=1.0) as peers, showing(page, peers[0]):
        await expect(page.locator("#land")).to_be_visible()
        await page.get_by_role("option", name="p1").click()
        await next_frame(page)
        dots = await centres(page)
        assert math.dist(dots["p0"], dots["p1"]) > 12
        for _ in range(4):
            await page.get_by_label("Zoom in").click()
        await expect(page.locator("#land")).to_be_hidden()
        await expect(page.locator("#ticks")).to_contain_text("60.00°N")
        await page.get_by_label("Within").check()
        await page.get_by_label("Radius").fill("3km")
        await page.get_by_label("Position").fill("60,10.75")
        await page.keyboard.press("Enter")
        circle = page.locator("#answer path").first
        width, height = await circle.evaluate("e => [e.getBBox().width, e.getBBox().height]")
        dots = await centres(page)
        assert width == pytest.approx(math.dist(dots["p0"], dots["p1"]), rel=0.005)
        assert height == pytest.approx(width, rel=0.005)
        assert await distance_by_the_bar(page, "geo", "p0", "p1") == pytest.approx(6000, rel=0.005)


async def test_no_label_covers_another_or_a_control(page):
    random = Random(1)
    positions = [(random.gauss(60, 0.02), random.gauss(10, 0.05)) for _ in range(80)]
    names = [f"Wide Name {index}" for index in range(80)]
    script = "all => all.map(e => e.getBoundingClientRect().toJSON())"
    async with showing(page, Standing("geo", positions, names)):
        assert await page.locator("#names text").count() > 30
        boxes = await page.eval_on_selector_all("#names text, #ticks text, #bar, #zoom", script)
    for a, b in itertools.combinations(boxes, 2):
        across = min(a["right"], b["right"]) - max(a["left"], b["left"])
        assert min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) < 1


async def test_the_server_reads_a_typed_query_and_the_map_goes_there(page):
    positions = cross(60, 10.75, 3000)[:2]
    async with overlay(positions, space="geo") as peers, showing(page, peers[0]):
        await page.get_by_label("Within").check()
        await page.get_by_label("Radius").fill("2000")
        await page.get_by_label("Position").fill("51.5N,0.1W")
        await page.keyboard.press("Enter")
        await expect(page.locator("#result .hint")).to_contain_text("2000km")
        await expect(page.locator("#answer .target")).to_be_in_viewport()
        await page.locator("#answer .target").hover(force=True)
        for _ in range(7):
            await page.mouse.wheel(0, -280)
        await expect(page.locator("#ticks")).to_contain_text("51.5")
        width = await page.locator("#answer path").first.evaluate("e => e.getBBox().width")
        bar = page.locator("#bar")
        metres = to_radius((await bar.text_content()).replace(",", ""), geo=True)
        assert width * metres / (await bar.bounding_box())["width"] == pytest.approx(4000, rel=0.01)


@pytest.mark.parametrize("by", ["buttons", "keys", "wheel"])
async def test_zooming_out_to_the_world_and_in_again_returns_to_the_city(page, by):
    async def zoom(closer):
        if by == "buttons":
            await page.get_by_label("Zoom in" if closer else "Zoom out").click()
        elif by == "keys":
            await page.locator("#map").press("+" if closer else "-")
        else:
            await page.mouse.move(300, 300)
            await page.mouse.wheel(0, -280 if closer else 280)
        await next_frame(page)

    steps = 16 if by == "keys" else 10
    async with showing(page, Standing("geo", cross(60, 10.75, 6000))):
        before = await centres(page)
        for _ in range(steps):
            await zoom(closer=False)
        await expect(page.locator("#land")).to_be_visible()
        for _ in range(steps):
            await zoom(closer=True)
        await expect(page.locator("#ticks")).to_contain_text("60.00°N")
        after = await centres(page)
        assert all(math.dist(before[name], after[name]) < 3 for name in before)


@pytest.mark.parametrize("names", [None, ["a", "b", "c", "d"]], ids=["same names", "other names"])
async def test_an_open_page_closes_in_on_a_new_cluster_in_one_city(page, names, monkeypatch):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", 0.1)
    async with showing(page, source := Standing("geo", cross(0, 20, 8e6))):
        source.__init__("geo", cross(60, 10.75, 6000), names)
        await expect(page.locator("#ticks")).to_contain_text("60.00°N")
        await expect(page.locator("#land")).to_be_hidden()


@pytest.mark.parametrize("view", ["status", "protocol"])
async def test_a_tap_beside_a_dot_asks_about_the_place_and_one_on_it_selects(page, view):
    await page.set_viewport_size(PHONE)
    paris, madrid = (48.9, 2.4), (40.4, -3.7)
    positions = [(-34, 151), paris, (34, -118)]
    async with overlay(positions, space="geo") as peers, showing(page, peers[0], view):
        sea, dot = await page.locator("#sea").bounding_box(), page.locator("[data-name=p1]")
        x = sea["x"] + sea["width"] * (madrid[1] + 180) / 360
        y = sea["y"] + sea["height"] * (90 - madrid[0]) / 180
        await page.mouse.click(x, y)
        asked = [float(number) for number in (await page.input_value("[name=at]")).split(",")]
        assert asked == pytest.approx(madrid, abs=1.5)
        await expect(page.locator("#peers .selected")).to_have_count(0)
        await dot.click(force=True)
        await expect(page.locator("#details h3")).to_have_text("p1")
