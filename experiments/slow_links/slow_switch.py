"""An Ethernet switch that holds each frame for some seconds, where the kernel has no netem."""

import collections
import os
import select
import socket
import sys
import time

from experiments.slow_links import protocol

_SOL_PACKET, _VNET_HEADER, _IGNORE_OUTGOING, _ALL_PROTOCOLS = 263, 15, 23, 3
_FORCED_BUFFERS = (32, 33)  # SO_SNDBUFFORCE and SO_RCVBUFFORCE.


def port(index: int) -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))
    # With this header a frame keeps its offloads, so one call moves up to 64 kB.
    for option in (_VNET_HEADER, _IGNORE_OUTGOING):
        opened.setsockopt(_SOL_PACKET, option, 1)
    for option in _FORCED_BUFFERS:
        opened.setsockopt(socket.SOL_SOCKET, option, 2**25)
    opened.bind((f"port{index}", 0))
    return opened


def main() -> None:
    delay, ports, parent = float(sys.argv[1]), list(map(port, range(protocol.HOSTS))), os.getppid()
    homes, held = (
        dict[bytes, socket.socket](),
        collections.deque[tuple[float, bytes, socket.socket]](),
    )
    os.nice(-10)
    while os.getppid() == parent:
        wait = max(0, held[0][0] - time.monotonic()) if held else 1
        for source in select.select(ports, [], [], wait)[0]:
            frame = source.recv(2**17)
            homes[frame[16:22]] = source
            held.append((time.monotonic() + delay, frame, source))
        while held and held[0][0] <= time.monotonic():
            _, frame, source = held.popleft()
            for target in [homes[frame[10:16]]] if frame[10:16] in homes else set(ports) - {source}:
                target.send(frame)


if __name__ == "__main__":
    main()
