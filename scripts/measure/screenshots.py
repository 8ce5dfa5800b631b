"""Takes docs/images/map.png. Given a folder, it also saves the map there in each size and
scheme."""

import asyncio
import contextlib
import shutil
import socket
import sys
from itertools import product
from pathlib import Path

from playwright.async_api import Browser, Page, ViewportSize, async_playwright, expect

import quadpeer
from quadpeer.web.server import serve
from tests.support import overlay

_PICTURE = Path(__file__).parents[2] / "docs/images/map.png"
_SITES = {
    "london": (51.5, -0.1),
    "paris": (48.9, 2.4),
    "oslo": (59.9, 10.7),
    "madrid": (40.4, -3.7),
    "rome": (41.9, 12.5),
    "warsaw": (52.2, 21.0),
}
_SIZES: dict[str, ViewportSize] = {
    "wide": {"width": 1200, "height": 860},
    "phone": {"width": 375, "height": 1500},
}


async def _take(browser: Browser, url: str, verdict: str, stem: Path | None) -> Page:
    """Leaves a wide, light page open. With a `stem`, it saves each size in each scheme."""
    page = await browser.new_page(viewport=_SIZES["wide"])
    await page.goto(url)
    await expect(page.locator("#verdict")).to_have_text(verdict, timeout=60_000)
    await page.select_option("#service", "web")
    for size, is_dark in product(reversed(_SIZES), (True, False)):
        await page.set_viewport_size(_SIZES[size])
        await page.emulate_media(color_scheme="dark" if is_dark else "light")
        await asyncio.sleep(0.3)
        if stem:
            await page.screenshot(path=f"{stem}-{size}-{'dark' if is_dark else 'light'}.png")
    return page


async def _crash(peer: quadpeer.Peer) -> None:
    await peer._node.stop_overlay()
    await peer._node.server.stop()
    peer._node._departed.set()


async def main(folder: Path | None) -> None:
    names = ["london", *(f"{site}-{n}" for site in list(_SITES)[1:] for n in (1, 2))]
    positions = [_SITES[name.partition("-")[0]] for name in names]
    async with contextlib.AsyncExitStack() as stack:
        started = await stack.enter_async_context(overlay(positions, names=names, space="geo"))
        peers = dict(zip(names, started, strict=True))
        url = await stack.enter_async_context(serve("0", lambda: peers["london"]))
        playwright = await stack.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        with socket.create_server(("127.0.0.1", 0)) as server:
            for name in names[1:]:
                is_checked = name == "rome-1"
                port = server.getsockname()[1] if is_checked else 8080
                await peers[name].offer("web", port=port, health="tcp" if is_checked else None)
            await _take(browser, url, "all is well", folder and folder / "healthy")
            await _take(browser, f"{url}#protocol", "all is well", folder and folder / "protocol")
        await peers["warsaw-2"].drain(reason="new disks")
        await asyncio.gather(_crash(peers["paris-1"]), _crash(peers["paris-2"]))
        await asyncio.sleep(5)
        page = await _take(browser, url, "3 problems", folder and folder / "dead-site")
        await page.screenshot(path=_PICTURE)
        await browser.close()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]) if sys.argv[1:] else None))
