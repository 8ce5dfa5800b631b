"""The map's list of peers in a browser: its search, its filters and its keys."""

import re
from random import Random

import pytest
from playwright.async_api import expect

from tests.support import overlay
from tests.web.browsing import IN_A_BROWSER, MARKUP, Standing, centres, next_frame, showing

pytestmark = [*IN_A_BROWSER, pytest.mark.slow]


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
        await expect(rows).to_have_text(
            [re.compile("^<img src=x"), "Tromsø 9", "Tromsø 10", "Zürich"]
        )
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


async def test_long_names_show_the_part_that_differs_among_200_peers(page):
    random = Random(1)
    shapes = [
        "sydney-edge-gateway-{:02}",
        "production-europe-west-{:02}-kubernetes-worker-node",
        "averyveryverylongnamewithoutanybreaks{}",
        "Lager {} Großmarkt München Süd, Halle Ost",
    ]
    names = [shape.format(number) for shape in shapes for number in range(1, 51)]
    positions = [(random.random(), random.random()) for _ in names]
    async with showing(page, Standing("unit", positions, names)):
        await expect(page.locator("#tally")).to_have_text("200 peers")
        on_the_map = await page.locator("#names text").all_text_contents()
        assert len(set(on_the_map)) == len(on_the_map) > 40
        script = "all => all.map(b => [b.title, b.textContent, b.scrollWidth <= b.clientWidth])"
        rows = {}
        for top in range(0, 6000, 450):
            await page.locator("#roster").evaluate("(list, top) => list.scrollTo(0, top)", top)
            await expect(page.locator(f"#row-{top // 30 + 4}")).to_be_attached()
            listed = await page.eval_on_selector_all("#roster b", script)
            rows |= {name: (label, fits) for name, label, fits in listed}
        assert len(rows) == len(set(rows.values())) == 200
        assert all(fits and len(label) <= 24 for label, fits in rows.values())


async def test_letters_with_no_accent_to_take_off_are_found_by_their_plain_spelling(page):
    spellings = {"tromso": "Tromsø", "lodz": "Łódź", "coeur": "Cœur", "grossmarkt": "Großmarkt"}
    spellings |= {"aero": "Ærø", "thor": "Þórshöfn", "da nang": "Đà Nẵng", "bakir": "Diyarbakır"}
    positions = [(number / 10, 0.5) for number in range(len(spellings))]
    async with showing(page, Standing("unit", positions, list(spellings.values()))):
        for typed, name in [*spellings.items(), ("ŁÓDŹ", "Łódź")]:
            await page.get_by_role("searchbox").fill(typed)
            await expect(page.locator("#roster b")).to_have_text([name])
