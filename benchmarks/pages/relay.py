"""Carries IP packets between tun devices, late. It does netem's job on kernels that have none.

The argument is JSON: each device's addresses and bits a second, and the round trip between each two.
"""

import contextlib
import fcntl
import heapq
import itertools
import json
import os
import select
import socket
import struct
import sys
import time
from dataclasses import dataclass, field
from typing import NoReturn

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


@dataclass
class Device:
    """One host's end of its links."""

    name: str
    addresses: list[str]
    bits_a_second: float
    """What it can receive. Packets queue for that, and none is dropped."""
    round_trips: dict[str, float]
    """In milliseconds, by the other device's name."""
    busy_until: float = field(default=0.0, init=False)

    def open(self) -> int:
        self.descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(
            self.descriptor, _TUNSETIFF, struct.pack("16sH", self.name.encode(), _IFF_TUN | _IFF_NO_PI)
        )
        return self.descriptor

    def arrival(self, packet: bytes, sender: "Device") -> float:
        sent = max(time.monotonic(), self.busy_until) + 8 * len(packet) / self.bits_a_second
        self.busy_until = sent
        return sent + self.round_trips[sender.name] / 2000


def relay(devices: list[Device]) -> NoReturn:
    senders = {device.open(): device for device in devices}
    receivers = {socket.inet_aton(address): device for device in devices for address in device.addresses}
    under_way: list[tuple[float, int, int, bytes]] = []
    order = itertools.count()
    while True:
        wait = max(0.0, under_way[0][0] - time.monotonic()) if under_way else None
        # Unlike epoll, select can wait for less than a millisecond.
        for ready in select.select(senders, [], [], wait)[0]:
            with contextlib.suppress(BlockingIOError):
                while packet := os.read(ready, 2**16):
                    if packet[0] >> 4 == 4 and (receiver := receivers.get(packet[16:20])):
                        due = receiver.arrival(packet, senders[ready])
                        heapq.heappush(under_way, (due, next(order), receiver.descriptor, packet))
        while under_way and under_way[0][0] <= time.monotonic():
            _, _, descriptor, packet = heapq.heappop(under_way)
            os.write(descriptor, packet)


if __name__ == "__main__":
    # A busy browser must not lengthen the links.
    with contextlib.suppress(PermissionError):
        os.nice(-20)
    relay([Device(**each) for each in json.loads(sys.argv[1])])
