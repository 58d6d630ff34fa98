import functools
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 60_000
DESK, PHONE = {"width": 1200, "height": 800}, {"width": 320, "height": 640}
# Chromium's own calls home go nowhere. Those of a page are still seen, and fail its test.
FLAGS = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Window:
    """Notes each fault of its page, each dialog, and each request to another origin."""

    def __init__(self, browser, phone):
        self._size = PHONE if phone else DESK
        self._origin = None
        self._faults = []
        self._page = page = browser.new_page(is_mobile=phone, has_touch=phone)
        page.set_default_timeout(PATIENCE_MS)
        page.on("request", self._on_request)
        page.on("console", self._on_console)
        page.on("pageerror", lambda error: self._faults.append(error))
        page.on("dialog", lambda dialog: (self._faults.append(dialog.message), dialog.dismiss()))

    def open(self, url):
        self._origin = _origin(url)
        self._page.set_viewport_size(self._size)
        self._page.goto(url)
        return self._page

    def leave(self):
        self._page.goto("about:blank")
        faults, self._faults = self._faults, []
        assert faults == []

    def _on_request(self, request):
        if _origin(request.url) != self._origin:
            self._faults.append(f"asked for {request.url}")

    def _on_console(self, message):
        # A lost coordinator causes these. What the content policy refuses reads otherwise.
        if message.type == "error" and "Failed to load resource" not in message.text:
            self._faults.append(message.text)


def _origin(url):
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port


# Not for longer, as Playwright keeps an event loop running on this thread.
@pytest.fixture(scope="module")
def windows():
    """One for the desk and one for the phone, as a new window costs more than a test does."""
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=FLAGS) as browser,
    ):
        yield functools.cache(lambda phone: Window(browser, phone))


@pytest.fixture
def open_page(windows, request):
    def open_page(url, phone=False):
        request.addfinalizer(windows(phone).leave)
        return windows(phone).open(url)

    return open_page
