"""Takes docs/images/map.png. Given a folder, it also saves an incident there at three sizes."""

import asyncio
import contextlib
import shutil
import sys
from pathlib import Path

from playwright.async_api import Browser, async_playwright, expect

import quadpeer
from quadpeer.cli.trying.airports import AIRPORTS
from quadpeer.web.server import serve
from tests.support import free_port, overlay

_PICTURE = Path(__file__).parents[2] / "docs/images/map.png"
_SIZES = (1366, 650), (1280, 800), (375, 667)
_SETTLE_SECONDS = 3  # for the ring that marks a selected peer to fade


async def _the_quadtree(browser: Browser, url: str) -> None:
    page = await browser.new_page(viewport={"width": 1280, "height": 720})
    await page.goto(f"{url}#protocol")
    await page.get_by_role("option", name="OSL").click()
    await page.get_by_label("Position").fill("-33.9,151.2")
    await page.keyboard.press("Enter")
    await expect(page.locator("#path")).to_contain_text("SYD")
    await asyncio.sleep(_SETTLE_SECONDS)
    await page.screenshot(path=_PICTURE)


async def _an_incident(
    browser: Browser, url: str, peers: list[quadpeer.Peer], folder: Path
) -> None:
    for number, peer in enumerate(peers[1:9]):
        await peer.offer("web", port=free_port(), health="tcp" if number < 3 else None)
    await peers[9]._node.stop_overlay()
    await peers[9]._node.server.stop()
    peers[9]._node._departed.set()
    for width, height in _SIZES:
        page = await browser.new_page(viewport={"width": width, "height": height})
        await page.goto(url)
        await expect(page.locator("#marks .lost")).to_have_count(1, timeout=60_000)
        await page.get_by_role("option", name=peers[1].name).click()
        await page.select_option("#service", "web")
        await asyncio.sleep(_SETTLE_SECONDS)
        await page.screenshot(path=folder / f"{width}x{height}.png")


async def main(folder: Path | None) -> None:
    names, positions = zip(*AIRPORTS[:16], strict=True)
    async with contextlib.AsyncExitStack() as stack:
        peers = await stack.enter_async_context(overlay(positions, names=names, space="geo"))
        url = await stack.enter_async_context(serve("0", lambda: peers[0]))
        playwright = await stack.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        await _the_quadtree(browser, url)
        if folder:
            await _an_incident(browser, url, peers, folder)
        await browser.close()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]) if sys.argv[1:] else None))
