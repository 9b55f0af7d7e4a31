"""Chromium with a real mouse and keyboard, driven through the pipes of its DevTools protocol."""

import base64
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe",
    "--window-size=1200,1000", *["--no-sandbox"] * (os.geteuid() == 0),
]  # fmt: skip


@contextmanager
def browsing(profile):
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 <&- >&2', "-", CHROMIUM, *_FLAGS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, f"--user-data-dir={profile}"], bufsize=0, **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


class Browser:
    """``events`` holds what the page has caused since it was opened: requests, errors and more."""

    def __init__(self, process):
        self._process, self._unread, self._session, self.events = process, b"", {}, []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 300)[0], "Chromium is silent"
            more = self._process.stdout.read(1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (answer := self._next()):
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def told(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def open(self, path, scripts=True):
        self.call("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.told("Page.loadEventFired"):
            self.events.append(self._next())
        for _ in range(3000 * scripts):
            if self.run("!document.querySelector('.viewer:not([data-state])')"):
                break
            self.run("new Promise(done => setTimeout(done, 20))")

    def run(self, code):
        found = self.call(
            "Runtime.evaluate", expression=code, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def get(self, selector, member="innerText"):
        return self.run(f"document.querySelector({selector!r}).{member}")

    def settle(self):
        self.run("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def mouse(self, kind, selector, across, down, **more):
        """At these shares of an element's width and height."""
        self.get(selector, "scrollIntoView({block: 'center'})")
        box = self.get(selector, "getBoundingClientRect().toJSON()")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)
        self.settle()

    def press(self, selector, *keys):
        self.get(selector, "focus()")
        codes = {"ArrowUp": 38, "ArrowDown": 40, "Home": 36}  # a list goes by these
        for key in keys:
            for kind in ("keyDown", "keyUp"):
                code = codes.get(key, 0)
                self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)
        self.settle()

    def picture(self, selector):
        """The content of a PNG file of a canvas."""
        self.settle()
        return base64.b64decode(self.get(selector, "toDataURL()").partition(",")[2])
