"""What the map says is wrong, in a browser, with real peers."""

import asyncio
import contextlib
import re
import signal
import socket
from dataclasses import replace

import pytest
from playwright.async_api import expect

from quadpeer import limits
from tests.lan.network import Lan, start_overlay
from tests.support import free_port, overlay
from tests.web.browsing import IN_A_BROWSER, Standing, centres, showing, shows

pytestmark = [*IN_A_BROWSER, pytest.mark.slow]

SQUARE = [(0.1, 0.1), (0.3, 0.3), (0.3, 0.3), (0.9, 0.9)]


@pytest.fixture(autouse=True)
def short_rest(monkeypatch):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", 0.1)


async def crash(peer):
    await peer._node.stop_overlay()
    await peer._node.server.stop()
    peer._node._departed.set()


def row(page, name):
    return page.get_by_role("option").filter(has=page.get_by_title(name, exact=True))


async def test_it_opens_on_plain_words_and_the_papers_terms_are_one_switch_away(page):
    async with showing(page, Standing("unit", SQUARE)):
        await row(page, "p3").click()
        await shows(page, "4 peers")
        text = await page.inner_text("body")
        assert not re.search(r"legitimate|[AQ]\(v\)|quad edge|the list", text, re.IGNORECASE)
        for word in ("healthy", "unhealthy", "draining", "lost"):
            await expect(page.locator(f"footer .state.{word}")).to_have_text(word)
        await expect(page.locator("#cuts")).to_be_hidden()
        await page.get_by_label("Protocol").check()
        await expect(page.locator("footer")).to_contain_text("its own cell, A(v)")
        await expect(page.locator("#legitimacy")).to_contain_text("It is legitimate")
        await expect(page.locator("#areas .own")).to_be_visible()
        await page.reload()
        await expect(page.locator("#paper")).to_be_visible()


async def test_unhealthy_draining_and_lost_are_told_apart_with_their_reasons(page):
    async with overlay(SQUARE) as peers, showing(page, peers[0]):
        with socket.create_server(("127.0.0.1", 0)) as server:
            await peers[1].offer("web", port=server.getsockname()[1], health="tcp")
            for peer in peers[2:]:
                await peer.offer("web", port=80)
            await expect(row(page, "p3")).to_have_text("p3web")
            await shows(page, "4 peers")
        await expect(row(page, "p1")).to_have_text("p1web unhealthy")
        await expect(page.locator("#verdict")).to_have_text("1 problem")
        await row(page, "p1").click()
        for part in ("#troubles", "#details", "#activity"):
            await expect(page.locator(part)).to_contain_text(re.compile("unhealthy: .*refused"))

        await peers[2].drain(reason="new disks")
        await expect(page.locator("#troubles")).to_contain_text("is draining: new disks")
        place = (await centres(page))["p3"]
        await crash(peers[3])
        await expect(page.locator("#troubles")).to_contain_text(re.compile(r"p3 lost .*, with web"))
        await expect(page.locator("#activity")).to_contain_text("p3 was lost")
        assert (await centres(page))["p3"] == place
        await expect(page.locator("#verdict")).to_have_text("2 problems")
        script = "all => all.map(m => [m.dataset.name, m.classList.value, m.getAttribute('d')])"
        marks = sorted(await page.eval_on_selector_all("#marks path", script))
        assert [mark[1] for mark in marks] == ["unhealthy", "draining", "lost"]
        assert len({mark[2] for mark in marks}) == 3
        await page.reload()
        await expect(row(page, "p3")).to_have_text("p3lost")


@pytest.mark.parametrize("view", ["status", "protocol"])
async def test_what_is_wrong_and_the_selected_peer_stay_in_sight_on_a_laptop(page, view):
    await page.set_viewport_size({"width": 1280, "height": 800})
    positions = [(number / 10, 0.5) for number in range(10)]
    async with overlay(positions) as peers, showing(page, peers[0], view):
        await peers[9].offer("web", port=free_port(), health="tcp")
        await page.get_by_label("Position").fill("0,0")
        await page.keyboard.press("Enter")
        await page.get_by_role("searchbox").press("Enter")
        await page.locator("#roster").press("End")
        await expect(page.locator("#details h3")).to_have_text("p9")
        await expect(row(page, "p9")).to_be_in_viewport()
        for scrolled_to in ("#roster", "#ask"):
            await page.locator(scrolled_to).scroll_into_view_if_needed()
            for part in ("#troubles li", "#details .unhealthy", "#activity li"):
                await expect(page.locator(part).first).to_be_in_viewport(ratio=0.9)


async def test_a_service_shows_where_the_selected_peers_traffic_goes(page):
    async with overlay(SQUARE) as peers, showing(page, peers[0]):
        for peer, weight in zip(peers[1:], (1, 3, 1), strict=True):
            await peer.offer("web", port=80, weight=weight)
        await page.select_option("#service", "web")
        fates = page.locator("#instances .state")
        await expect(fates).to_have_text(["gets 25%", "gets 75%", "healthy"])
        await expect(page.locator("#traffic circle")).to_have_count(2)
        await row(page, "p3").click()
        await expect(page.locator("#offered-title")).to_have_text("Instances of web, from p3")
        await expect(fates).to_have_text(["gets 100%", "healthy", "healthy"])
        await peers[3].drain()
        await expect(fates).to_have_text(["gets 25%", "gets 75%", "draining"])
        for peer in peers[1:3]:
            await peer.drain()
        await expect(page.locator("#no-instance")).to_contain_text("None is healthy")


async def test_an_answer_is_asked_again_when_one_of_its_peers_dies(page):
    async with overlay(SQUARE) as peers, showing(page, peers[0]):
        await page.get_by_label("Position").fill("0,0")
        await page.keyboard.press("Enter")
        answer = page.locator("#result li button")
        await expect(answer).to_have_text(["p0", "p1", "p2"])
        await crash(peers[1])
        await expect(answer).to_have_text(["p0", "p2", "p3"])
        await peers[2].leave()
        await expect(page.locator("#activity")).to_contain_text("p2 left")
        await expect(row(page, "p2")).to_have_count(0)


async def test_another_cluster_on_the_same_ports_inherits_nothing(page, run_peer, spawn):
    address = f"127.0.0.1:{free_port()}"
    first = run_peer("first", "0.2,0.2", listen=address)
    first.wait_for("reachable")
    server = spawn("map", "--via", address, "--http", 0)
    server.wait_for("http://")
    await page.goto(re.search(r"http://\S+/", server.stdout + server.stderr)[0])
    await row(page, "first").click()
    await page.get_by_label("Position").fill("0,0")
    await page.keyboard.press("Enter")
    await expect(page.locator("#result li button")).to_have_text(["first"])
    first.stop(signal.SIGKILL)
    await expect(page.locator("#result")).to_have_css("opacity", "0.5")
    run_peer("second", "0.7,0.7", listen=address)
    await expect(page.locator("#roster b")).to_have_text(["second"])
    await expect(page.locator("#result li, #peers .selected, #details h3")).to_have_count(0)
    await shows(page, "1 peer")
    await page.close()


async def test_a_restart_of_the_maps_own_peer_is_no_departure_of_the_others(page, run_peer):
    address, port = f"127.0.0.1:{free_port()}", free_port()

    def start():
        return run_peer("hub", "0.5,0.5", "--http", port, listen=address, period=1)

    hub = start()
    for number in range(3):
        run_peer(f"p{number}", f"0.{number}1,0.1", "--join", hub.address, period=1)
    await page.goto(f"http://127.0.0.1:{port}/")
    await shows(page, "4 peers")
    await page.evaluate("activity.replaceChildren()")
    hub.stop(signal.SIGKILL)
    await expect(page.get_by_role("alert")).to_be_visible()
    start()
    await shows(page, "4 peers")
    assert not re.search(r"p\d", await page.inner_text("#activity"))
    await page.close()
    page.trouble[:] = [line for line in page.trouble if "net::ERR_" not in line]


async def test_one_short_crawl_is_no_departure(page):
    class Flickering(Standing):
        short_crawls = 0

        async def status(self):
            status = await super().status()
            if not self.short_crawls:
                return status
            self.short_crawls -= 1
            return replace(status, left=None, right=None, quad=[])

    async with showing(page, source := Flickering("unit", SQUARE)):
        await shows(page, "4 peers")
        async with page.expect_console_message():
            await page.evaluate(
                """new MutationObserver(() => verdict.textContent === "repairing" &&
                console.log("")) .observe(verdict, {childList: true})"""
            )
            source.short_crawls = 2
        await shows(page, "4 peers")
        await expect(page.locator("#activity li")).to_have_count(0)
        page.trouble[:] = filter(None, page.trouble)


@contextlib.asynccontextmanager
async def forwarded(host, port):
    """A port on this machine's loopback that leads to one inside the host's namespace."""

    async def pump(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)

    async def accept(reader, writer):
        inside = host.call(lambda: socket.create_connection(("127.0.0.1", port)))
        far_reader, far_writer = await asyncio.open_connection(sock=inside)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    with contextlib.closing(server):
        yield server.sockets[0].getsockname()[1]


async def test_the_far_side_of_a_partition_is_lost_where_it_was_and_comes_back(page, tmp_path):
    with Lan(tmp_path) as lan:
        hosts = lan.hosts("abcdef")
        await asyncio.to_thread(start_overlay, hosts)
        near, far, key = hosts[:2], hosts[2:], ("--key-file", lan.key_file)
        near[0].start("quadpeer", "map", "--via", near[0].address, *key).wait_for("http://")
        async with forwarded(near[0], 8420) as port:
            await page.goto(f"http://127.0.0.1:{port}/")
            await shows(page, "6 peers")
            places = await centres(page)
            for host in near:
                host.drop(*(f"ip saddr {other.ip}" for other in far))
            await expect(page.locator("#marks .lost")).to_have_count(4)
            await expect(page.get_by_role("status").first).to_have_text("2 peers 4 problems")
            assert await centres(page) == places
            for host in near:
                host.drop()
            await shows(page, "6 peers")
            await expect(page.locator("#activity")).to_contain_text("f is back")
            await page.close()
