"""What the tests of the map in headless Chromium share."""

import contextlib
import shutil

import pytest
from playwright.async_api import expect

from quadpeer.api.results import PeerInfo, Status
from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.web.server import serve
from tests.support import PATIENCE

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<img src=x onerror=alert(1)>"
IN_A_BROWSER = [
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH"),
    pytest.mark.asyncio(loop_scope="module"),
]
expect.set_options(timeout=PATIENCE * 1000)


class Standing:
    """A source that tells of a legitimate overlay at these positions, with no peer running."""

    def __init__(self, space, positions, names=None):
        names = names or [f"p{index}" for index in range(len(positions))]
        sites = [Site(*pair) for pair in zip(names, positions, strict=True)]
        division = QuadDivision(parse_space(space, len(positions[0])), sites)
        peers = [PeerInfo(*sites[site], f"host{site}:1") for site in division.order]
        self._statuses = {}
        for rank, (site, peer) in enumerate(zip(division.order, peers, strict=True)):
            left = peers[rank - 1] if rank else None
            right = peers[rank + 1] if rank + 1 < len(peers) else None
            quad = [peers[area.start] for area in division.areas(site) if area.stop > area.start]
            held = [edge.address for edge in (left, right, *quad) if edge]
            area = division.leaf[site].low, division.leaf[site].high
            rest = "ready", {}, space, "default", 1.0, None, peer.address, held
            self._statuses[peer.address] = Status(peer, left, right, quad, area, *rest)

    async def status(self):
        return self._statuses["host0:1"]

    async def status_at(self, address, through=None):
        return self._statuses[address]


@contextlib.asynccontextmanager
async def showing(page, source, view="status"):
    async with serve("0", lambda: source, view=view) as url:
        await page.goto(url)
        await page.wait_for_selector("#peers circle")
        yield
        await page.close()


async def next_frame(page):
    await page.evaluate("new Promise(requestAnimationFrame)")


async def shows(page, count):
    await expect(page.get_by_role("status").first).to_have_text(f"{count} all is well")
    await expect(page.locator("#peers circle")).to_have_count(int(count.split()[0]))


async def centres(page):
    """Where each peer is drawn, by name."""
    script = "dots => dots.map(d => [d.dataset.name, [d.cx.baseVal.value, d.cy.baseVal.value]])"
    return dict(await page.eval_on_selector_all("#peers circle", script))
