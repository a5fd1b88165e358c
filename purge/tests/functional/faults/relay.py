"""A TCP relay on loopback, between a run and its server, that can cut the line."""

import contextlib
import select
import socket
import threading

_HOST = "127.0.0.1"
_PORTS = {"mysql": 3306, "postgresql": 5432}


class Relay:
    def __init__(self, url):
        #: Where new connections go.
        self.server = url.host, url.port or _PORTS[url.get_backend_name()]
        self._listener = socket.create_server((_HOST, 0))
        self.url = url.set(host=_HOST, port=self._listener.getsockname()[1])
        self._plan = None
        self._held = []
        self._threads = []
        #: How many times it has cut the line.
        self.cuts = 0
        self._spawn(self._accept)

    def cut_next(self, how):
        """Cut the line at the client's next message.

        The server gets that "never"; or "unanswered", as the client never hears
        that it was carried out; or "late", on ``deliver``, its line open till then.
        """
        self._plan = how

    def deliver(self):
        while self._held:
            self._held.pop().set()

    def close(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.deliver()
        for thread in self._threads:
            thread.join()

    def _spawn(self, work, *arguments):
        self._threads.append(thread := threading.Thread(target=work, args=arguments))
        thread.daemon = True
        thread.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._spawn(self._serve, self._listener.accept()[0])

    def _serve(self, client):
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection(self.server) as server,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if source is client and self._plan:
                    self._cut(client, server, data)
                    return
                (server if source is client else client).sendall(data)

    def _cut(self, client, server, data):
        how, self._plan = self._plan, None
        self.cuts += 1
        if how == "late":
            self._held.append(due := threading.Event())
            client.shutdown(socket.SHUT_RDWR)
            due.wait()
        if how != "never":
            server.sendall(data)
            server.recv(1 << 16)
