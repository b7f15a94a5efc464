"""Free ports on this machine, for processes that will listen on them in a moment."""

import socket


def loopback_addresses(count: int) -> list[str]:
    return [f"127.0.0.1:{_reserved_port()}" for _ in range(count)]


def _reserved_port() -> int:
    """A port that the system gives to nobody else for about a minute.

    The end that closes a connection first keeps its port in TIME_WAIT. A server can still take
    the port by its number, because gRPC sets SO_REUSEADDR.
    """
    with socket.create_server(("127.0.0.1", 0)) as probe:
        with socket.create_connection(probe.getsockname()):
            probe.accept()[0].close()
        return probe.getsockname()[1]
