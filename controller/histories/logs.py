"""Access logs: Common, Combined, and a JSON object a line."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from controller.histories.dates import log_time, parse_time
from controller.histories.history import Collector

# The virtual host that some servers put first, then the client.
_COMMON = re.compile(
    r'(?:\S+ )??(\S+) \S+ (?:\S+|"[^"]*") \[([^\]]{20,40})\] "((?:[^\\]|\\.)*?)" (\d{3}) (\d{1,15}|-)(?:\s|$)'
)
_WITH_CONTENT = frozenset({200, 203, 206, 304})

# As Edgeward, nginx, Caddy, Traefik and Cloudflare name them.
_KEYS = {
    "client": (
        "user",
        "client",
        "remote_addr",
        "client_ip",
        "remote_ip",
        "clientip",
        "clienthost",
        "ip",
        "remote",
    ),
    "target": ("target", "request_uri", "uri", "url", "path", "requestpath", "clientrequesturi", "item"),
    "time": (
        "time",
        "time_iso8601",
        "time_local",
        "timestamp",
        "@timestamp",
        "ts",
        "msec",
        "startutc",
        "edgestarttimestamp",
    ),
    "method": ("method", "request_method", "requestmethod", "clientrequestmethod"),
    "status": ("status", "status_code", "downstreamstatus", "edgeresponsestatus"),
    "size": ("bytes", "body_bytes_sent", "size", "bytes_sent", "downstreamcontentsize", "edgeresponsebytes"),
}


class Event(NamedTuple):
    """One request, as a line of an access log records it."""

    client: str
    method: str
    target: str
    time: float
    status: int
    size: int


def _method_and_target(request: str) -> tuple[str, str]:
    method, _, rest = request.partition(" ")
    return method, rest.rpartition(" HTTP/")[0] or rest


def read_common(line: str) -> Event:
    if not (match := _COMMON.match(line)):
        raise ValueError("not in Common or Combined Log Format")
    client, time, request, status, size = match.groups()
    return Event(
        client,
        *_method_and_target(request),
        log_time(time) or parse_time(time),
        int(status),
        int(size.strip("-") or 0),
    )


def read_json(line: str) -> Event:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    request = record.get("request")
    flat = {
        key.lower(): value for key, value in (record | (request if isinstance(request, dict) else {})).items()
    }
    found: dict[str, Any] = {}
    if isinstance(request, str):
        found["method"], found["target"] = _method_and_target(request)
    for name, keys in _KEYS.items():
        values = (
            flat[key]
            for key in keys
            if flat.get(key) not in (None, "", "-") and isinstance(flat[key], str | int | float)
        )
        found[name] = found.get(name) or next(values, None)
    if missing := [name for name in ("client", "target", "time") if found[name] is None]:
        raise ValueError(f"no {missing[0]}; name it one of {', '.join(_KEYS[missing[0]][:4])}")
    numbers = (
        int(min(float(found[name] or default), 2**50)) for name, default in (("status", 200), ("size", 0))
    )
    return Event(
        str(found["client"]),
        str(found["method"] or "GET"),
        str(found["target"]),
        parse_time(str(found["time"])),
        *numbers,
    )


def reader_for(lines: list[str]) -> Callable[[str], Event] | None:
    """By a file's first lines. None if it is no log."""
    if any(_COMMON.match(line) for line in lines):
        return read_common
    return read_json if any(line.startswith(('{"', '{ "')) for line in lines) else None


def collect(
    lines: Iterable[tuple[int, str]],
    read: Callable[[str], Event],
    into: Collector,
    name: Callable[[str], str],
) -> None:
    for number, line in lines:
        try:
            event = read(line)
        except (ValueError, OverflowError) as error:
            into.skipped.note(number, str(error))
            continue
        if event.method == "GET" and event.status in _WITH_CONTENT and event.target:
            into.add(event.client, name(event.target), event.time, max(0, event.size))
        else:
            into.skipped.other += 1
