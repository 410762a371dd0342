"""Opens a report in headless Chromium, and listens through its DevTools pipe."""

import itertools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import threading
from contextlib import suppress

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(
    CHROMIUM is None or os.name != "posix", reason="needs Chromium on PATH, and a POSIX shell"
)

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
# An image counts as drawn if it takes up room and has many colours in it.
DRAWN = """[...document.images].map(image => {
    if (!image.naturalWidth || !image.clientHeight) return false;
    const context = new OffscreenCanvas(200, 200).getContext("2d");
    context.drawImage(image, 0, 0, 200, 200);
    return new Set(new Uint32Array(context.getImageData(0, 0, 200, 200).data.buffer)).size > 20;
})"""


class Browser:
    def __init__(self, process):
        self._process, self._ids, self._events = process, itertools.count(1), []

    def visit(self, page):
        """Whether each image is drawn, the console's errors, and what else the page asked for."""
        target = self._call("Target.createTarget", url="about:blank")
        tab = self._call("Target.attachToTarget", flatten=True, **target)["sessionId"]
        for domain in "Page", "Network", "Log", "Runtime":
            self._call(f"{domain}.enable", tab)
        self._events.clear()
        self._call("Page.navigate", tab, url=page.as_uri())
        while not self._heard("Page.loadEventFired"):
            self._read()
        drawn = self._call("Runtime.evaluate", tab, expression=DRAWN, returnByValue=True)
        errors = [e for e in self._heard("Log.entryAdded") if e["entry"]["level"] == "error"]
        errors += self._heard("Runtime.exceptionThrown") + self._heard("Runtime.consoleAPICalled")
        urls = [event["request"]["url"] for event in self._heard("Network.requestWillBeSent")]
        requests = [url for url in urls if url != page.as_uri() and not url.startswith("data:")]
        return drawn["result"]["value"], errors, requests

    def _heard(self, method):
        return [event["params"] for event in self._events if event.get("method") == method]

    def _call(self, method, tab=None, **params):
        call = {"id": next(self._ids), "method": method, "params": params}
        self._process.stdin.write(json.dumps(call | ({"sessionId": tab} if tab else {})).encode())
        self._process.stdin.write(b"\0")
        self._process.stdin.flush()
        while (reply := self._read()).get("id") != call["id"]:
            pass
        return reply["result"]

    def _read(self):
        message = bytearray()
        while (byte := self._process.stdout.read(1)) != b"\0":
            assert byte, "Chromium ended, or took too long"
            message += byte
        self._events.append(json.loads(message))
        return self._events[-1]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    flags = [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # as root it does not start otherwise
    # Chromium wants the pipe on descriptors 3 and 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", CHROMIUM, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:

        def end():
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        deadline = threading.Timer(120, end)
        deadline.start()
        yield Browser(process)
        deadline.cancel()
        end()


def test_a_report_draws_its_figures_with_no_error_and_no_request(browser, troubled_page, tmp_path):
    alone = shutil.copy(troubled_page, tmp_path / "alone.html")
    assert browser.visit(alone) == ([True] * 3, [], [])


def test_the_check_notices_a_page_that_reaches_out(browser, troubled_page, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/figure.png"
        text = re.sub("<meta http-equiv.*", "", troubled_page.read_text(encoding="utf-8"))
        text = re.sub('data:image/png[^"]*', url, text, count=1)
        (tmp_path / "doctored.html").write_text(text, encoding="utf-8")
        drawn, errors, requests = browser.visit(tmp_path / "doctored.html")
    assert drawn == [False, True, True]
    assert errors
    assert set(requests) == {url}
