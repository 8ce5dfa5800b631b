"""The map's list of peers in a browser: its search, its filters and its keys."""

from random import Random

from playwright.async_api import expect

from tests.support import overlay
from tests.web.browsing import IN_A_BROWSER, MARKUP, Standing, centres, next_frame, showing

pytestmark = IN_A_BROWSER


async def test_the_filter_holds_for_the_list_the_map_and_the_queries(page):
    odd = f"a, b={MARKUP}"
    rows = page.locator("#roster b")
    async with (
        overlay(
            [(0.1, 0.1), (0.3, 0.3), (0.6, 0.6), (0.9, 0.9)],
            names=["Tromsø 10", "Tromsø 9", "Zürich", MARKUP],
            tags=[{"role": "cache"}, {}, {"role": "cache"}, {"note": odd}],
            period=1.0,
        ) as peers,
        showing(page, peers[0]),
    ):
        await expect(rows).to_have_text([MARKUP, "Tromsø 9", "Tromsø 10", "Zürich"])
        for typed, names in (("ZURICH", ["Zürich"]), ("cache trom", ["Tromsø 10"]), ("x y", [])):
            await page.get_by_role("searchbox").fill(typed)
            await expect(rows).to_have_text(names)
        await page.get_by_role("searchbox").clear()

        for peer in peers[1:3]:
            await peer.offer("web", port=80)
        await page.select_option("#service", "web")
        await expect(rows).to_have_text(["Tromsø 9", "Zürich"])
        await expect(page.locator("#peers .dim")).to_have_count(2)
        await page.get_by_label("Nearest").check()
        await page.get_by_label("Position").fill("0,0")
        await page.keyboard.press("Enter")
        answer = page.locator("#result li button")
        await expect(answer).to_have_text(["Tromsø 9", "Zürich"])
        await page.select_option("#tag", "role=cache")
        await expect(answer).to_have_text(["Zürich"])
        await expect(page.locator("#tally")).to_have_text("1 of 4 peers")

        await page.select_option("#service", "")
        await page.select_option("#tag", f"note={odd}")
        await expect(answer).to_have_text([MARKUP])
        await page.locator("#roster").get_by_role("option").click()
        await expect(page.locator("#peers .selected")).to_have_attribute("data-name", MARKUP)
        assert await page.locator("[onerror]").count() == 0


async def test_a_crowd_takes_few_elements_and_keys_reach_every_row_on_a_phone(page):
    random = Random(1)
    await page.set_viewport_size({"width": 360, "height": 700})
    source = Standing("unit", [(random.random(), random.random()) for _ in range(700)])
    async with showing(page, source):
        assert await page.locator("#peers circle, #roster b").count() < 50
        assert (await page.get_attribute("#crowd path:not([class])", "d")).count("M") == 699
        await page.get_by_role("searchbox").focus()
        for key, name in (("ArrowDown", "p0"), ("End", "p699"), ("PageUp", "p692")):
            await page.keyboard.press(key)
            await expect(page.locator("#details h3")).to_have_text(name)
            row = page.locator(f"#{await page.get_attribute('#roster', 'aria-activedescendant')}")
            await expect(row).to_have_text(name)
            await expect(row).to_be_in_viewport()
            await next_frame(page)
            assert name in await centres(page)
            await expect(page.locator("#peers .selected")).to_be_in_viewport()
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
