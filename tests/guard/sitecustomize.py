"""Loaded by every process that the cluster tests start. It refuses, and records, any socket aimed off this machine."""

import os
import sys


def _guard(event, arguments):
    address = arguments[1] if event in ("socket.connect", "socket.bind", "socket.sendto") else None
    if isinstance(address, tuple) and address[0] not in ("127.0.0.1", "::1"):
        with open(os.environ["JAXFISH_TEST_STRAYS"], "a") as file:
            print(event, address, file=file)
        raise PermissionError(f"{event} {address}")


sys.addaudithook(_guard)
