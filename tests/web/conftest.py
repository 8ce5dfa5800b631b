from urllib.parse import urlsplit

from pytest_asyncio import fixture

from tests.support import PATIENCE


@fixture(scope="module", loop_scope="module")
async def browser():
    from playwright.async_api import async_playwright  # the other tests here run without it

    from tests.web.browsing import CHROMIUM

    async with async_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        yield await playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


@fixture(loop_scope="module")
async def page(browser):
    """A page that fails its test on a console error, a dialog or a request to another host."""
    page = await browser.new_page(viewport={"width": 1200, "height": 800})
    page.set_default_timeout(PATIENCE * 1000)
    page.trouble, hosts = [], set()
    page.on("console", lambda message: page.trouble.append(message.text))
    page.on("pageerror", lambda error: page.trouble.append(str(error)))
    page.on("dialog", lambda dialog: page.trouble.append(f"dialog: {dialog.message}"))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    yield page
    await page.close()
    assert page.trouble == []
    assert hosts == {urlsplit(page.url).netloc}
