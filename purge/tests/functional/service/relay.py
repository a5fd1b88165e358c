"""A TCP relay, by which a test takes a server away without stopping it."""

import contextlib
import socket
import threading
import urllib.parse

import fixtures


class Relay(fixtures.Fixture):
    """``url`` leads to the server while ``is_up``."""

    def __init__(self, url, default_port):
        super().__init__()
        self._parts = urllib.parse.urlsplit(url)
        self._server = self._parts.hostname, self._parts.port or default_port

    def _setUp(self):
        self.is_up = True
        self._sockets = []
        self._lock = threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        account, at, _ = self._parts.netloc.rpartition("@")
        address = f"{account}{at}127.0.0.1:{self._listener.getsockname()[1]}"
        self.url = self._parts._replace(netloc=address).geturl()
        threading.Thread(target=self._accept, daemon=True).start()
        self.addCleanup(self.go_down)
        self.addCleanup(_close, self._listener)

    def go_down(self):
        with self._lock:
            self.is_up = False
            while self._sockets:
                _close(self._sockets.pop())

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._join(self._listener.accept()[0])

    def _join(self, client):
        with self._lock:
            if not self.is_up:
                _close(client)
                return
            ends = client, socket.create_connection(self._server)
            self._sockets += ends
        for pair in ends, ends[::-1]:
            threading.Thread(target=_pump, args=pair, daemon=True).start()


def _pump(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    _close(sink)


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
