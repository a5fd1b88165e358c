"""A corner of a real RabbitMQ and of a real Redis, for one test."""

import os
import secrets
import socket
import unittest
import urllib.parse

import fixtures
import kombu
import redis

_REQUIRED = "PURGE_REQUIRED_SERVERS"


def _url(server, variable, default, port):
    url = os.environ.get(variable, default)
    parts = urllib.parse.urlsplit(url)
    address = parts.hostname, parts.port or port
    try:
        socket.create_connection(address, timeout=30).close()
    except OSError as error:
        reason = f"no {server} answers at {address} ({error}); set {variable}"
        if server in map(str.strip, os.environ.get(_REQUIRED, "").split(",")):
            raise AssertionError(f"{_REQUIRED} requires it, but {reason}") from None
        raise unittest.SkipTest(reason) from None
    return url


class Broker(fixtures.Fixture):
    PORT = 5672

    def __init__(self):
        super().__init__()
        default = "rabbit://guest:guest@127.0.0.1:5672/"
        self.url = _url("rabbitmq", "PURGE_TEST_TRANSPORT_URL", default, self.PORT)
        self.topic = f"purge-test-{secrets.token_hex(6)}"

    def _setUp(self):
        self.addCleanup(self._remove_queues)

    def configuration(self, url=None):
        return (
            f"[DEFAULT]\ntransport_url = {url or self.url}\n"
            f"control_exchange = {self.topic}\nrpc_response_timeout = 15\n"
            f"[purge_service]\ntopic = {self.topic}\n"
            # Reply and fanout queues have random names, and lapse after this.
            "[oslo_messaging_rabbit]\nrabbit_transient_queues_ttl = 60\n"
        )

    def _remove_queues(self):
        with kombu.Connection(self.url.replace("rabbit", "amqp", 1)) as connection:
            channel = connection.channel()
            for queue in self.topic, f"{self.topic}.{socket.gethostname()}":
                channel.queue_delete(queue)
            channel.exchange_delete(self.topic)


class Redis(fixtures.Fixture):
    PORT = 6379

    def __init__(self):
        super().__init__()
        default = "redis://127.0.0.1:6379"
        self.url = _url("redis", "PURGE_TEST_COORDINATION_URL", default, self.PORT)
        self._namespace = f"purge-test-{secrets.token_hex(6)}"

    def _setUp(self):
        self.addCleanup(self.forget)

    def backend_url(self, url=None):
        return f"{url or self.url}?namespace={self._namespace}&timeout=6"

    def configuration(self, url=None):
        return f"[coordination]\nbackend_url = {self.backend_url(url)}\n"

    def forget(self):
        """Lose this test's keys, as a restart would."""
        with redis.Redis.from_url(self.url) as client:
            for key in client.scan_iter(f"{self._namespace}*"):
                client.delete(key)
