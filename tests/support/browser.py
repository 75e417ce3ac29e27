"""Opens a file in headless Chromium, over the DevTools pipe, and records what it does."""

import json
import os
import shutil
import subprocess
import tempfile
from types import SimpleNamespace

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]


def visit(path, expression):
    """The page's `requests`, its `errors`, and the `value` of a JavaScript expression."""
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None or os.name == "nt":
        assert not os.environ.get("SAMSARA_NEEDS_BROWSER"), "Chromium is not on the PATH"
        pytest.skip("Chromium is not on the PATH")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        # Chromium reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", program, *flags]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                return _watch(process, path.resolve().as_uri(), expression)
            finally:
                process.terminate()


def _watch(process, url, expression):
    seen, session, pending = [], {}, bytearray()

    def until(wanted):
        while not any(map(wanted, seen)):
            chunk = process.stdout.read1()
            assert chunk, "Chromium has ended"
            *messages, pending[:] = (pending + chunk).split(b"\0")
            seen.extend(map(json.loads, messages))
        return next(filter(wanted, seen))

    def call(method, **params):
        message = {"id": len(seen) + 1, "method": method, "params": params, **session}
        process.stdin.write(json.dumps(message).encode() + b"\0")
        process.stdin.flush()
        return until(lambda answer: answer.get("id") == message["id"])["result"]

    target = call("Target.createTarget", url="about:blank")
    session |= call("Target.attachToTarget", flatten=True, **target)
    for domain in ("Page", "Network", "Log", "Runtime"):
        call(f"{domain}.enable")
    call("Page.setLifecycleEventsEnabled", enabled=True)
    loader = call("Page.navigate", url=url)["loaderId"]
    idle = {"loaderId": loader, "name": "networkIdle"}.items()
    until(lambda event: idle <= event.get("params", {}).items())
    value = call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def events(*methods):
        return [event["params"] for event in seen if event.get("method") in methods]

    asked = [event["request"]["url"] for event in events("Network.requestWillBeSent")]
    return SimpleNamespace(
        requests=[each for each in asked if each != url and not each.startswith("data:")],
        errors=events("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled"),
        value=value,
    )
