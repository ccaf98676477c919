"""Drives a stock Firefox over Marionette, its own protocol. Playwright needs a patched build."""

import json
import socket
from contextlib import contextmanager

from tests.processes import free_port, is_listening, running, wait_until

_KEYS = {"Tab": "\ue004", "Enter": "\ue007", "Space": " ", "ArrowUp": "\ue013"}


class Firefox:
    """Has the few methods of Playwright's Page that the keyboard's test uses."""

    def __init__(self, stream):
        self.stream, self.keyboard = stream, self
        self._receive()
        self.send("NewSession")

    def _receive(self):
        size = b"".join(iter(lambda: self.stream.read(1) or b":", b":"))
        return json.loads(self.stream.read(int(size)))

    def send(self, command, **arguments):
        message = json.dumps([0, 1, f"WebDriver:{command}", arguments]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        *_, error, result = self._receive()
        assert not error, error
        return result

    def evaluate(self, expression):
        # Only a script of the page's own sees its constants.
        script = """const script = document.createElement("script");
          script.textContent = `window.found = { value: (${arguments[0]}) }`;
          window.found = null;
          document.head.append(script);
          return window.found.value;"""
        return self.send("ExecuteScript", script=script, args=[expression], sandbox=None)["value"]

    def press(self, key):
        steps = [{"type": kind, "value": _KEYS.get(key, key)} for kind in ("keyDown", "keyUp")]
        self.send("PerformActions", actions=[{"type": "key", "id": "keys", "actions": steps}])


@contextmanager
def firefox(program, profile):
    port = free_port()
    (profile / "user.js").write_text(f'user_pref("marionette.port", {port});')
    with running([program, "--headless", "--marionette", "--offline", "--profile", profile]):
        wait_until(lambda: is_listening(port))
        with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rwb") as stream:
            yield Firefox(stream)
