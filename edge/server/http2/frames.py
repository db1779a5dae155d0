"""The frame layer: numbers, layouts, and the checks that need no state (RFC 9113 §4, §6, §7)."""

import struct
from enum import IntEnum
from typing import Final

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

DATA: Final = 0
HEADERS: Final = 1
PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(2, 10)
END_STREAM: Final = 1
END_HEADERS: Final = 4
ACK, PADDED, HAS_PRIORITY = 1, 8, 32
TABLE_SIZE, ENABLE_PUSH, MAX_STREAMS, INITIAL_WINDOW, MAX_FRAME_SIZE, MAX_HEADER_LIST = range(1, 7)

# The size that every peer takes, and a full TLS record. Larger frames would only make turns less fair.
FRAME_SIZE: Final = 16_384
DEFAULT_WINDOW: Final = 65_535
# Of stream numbers and of windows.
LARGEST: Final = 2**31 - 1

# Length and type share the first number.
HEADER: Final = struct.Struct(">IBI")
HEADER_SIZE: Final = 9
_SETTING = struct.Struct(">HI")
_FIXED_SIZES = {PRIORITY: 5, RST_STREAM: 4, PING: 8, WINDOW_UPDATE: 4}
_OF_A_STREAM = frozenset({DATA, HEADERS, PRIORITY, RST_STREAM, CONTINUATION})
_OF_THE_CONNECTION = frozenset({SETTINGS, PING, GOAWAY})


class Code(IntEnum):
    """The error codes that the edge sends."""

    NO_ERROR = 0
    PROTOCOL_ERROR = 1
    INTERNAL_ERROR = 2
    FLOW_CONTROL_ERROR = 3
    STREAM_CLOSED = 5
    FRAME_SIZE_ERROR = 6
    REFUSED_STREAM = 7
    CANCEL = 8
    COMPRESSION_ERROR = 9
    ENHANCE_YOUR_CALM = 11


class Fault(Exception):
    """The client has broken the protocol, or a limit."""

    def __init__(self, reason: str, code: Code = Code.PROTOCOL_ERROR) -> None:
        super().__init__(reason)
        self.code = code


class ConnectionFault(Fault):
    """Ends the connection, with the reason in GOAWAY."""


class StreamFault(Fault):
    """Resets the stream of the frame at hand."""


def frame_header(size: int, kind: int, flags: int, stream_id: int) -> bytes:
    return HEADER.pack(size << 8 | kind, flags, stream_id)


def frame(kind: int, flags: int, stream_id: int, payload: bytes = b"") -> bytes:
    return frame_header(len(payload), kind, flags, stream_id) + payload


def number_frame(kind: int, stream_id: int, number: int) -> bytes:
    return frame(kind, 0, stream_id, number.to_bytes(4))


def goaway(last_id: int, code: Code = Code.NO_ERROR, reason: str = "") -> bytes:
    return frame(GOAWAY, 0, 0, last_id.to_bytes(4) + code.to_bytes(4) + reason.encode())


def settings(values: dict[int, int]) -> bytes:
    return frame(SETTINGS, 0, 0, b"".join([_SETTING.pack(*item) for item in values.items()]))


def header_frames(stream_id: int, block: bytes, flags: int) -> bytes:
    kind, before = HEADERS, b""
    while len(block) > FRAME_SIZE:
        before += frame(kind, flags, stream_id, block[:FRAME_SIZE])
        kind, flags, block = CONTINUATION, 0, block[FRAME_SIZE:]
    return before + frame_header(len(block), kind, flags | END_HEADERS, stream_id) + block


def check_shape(kind: int, stream_id: int, size: int) -> None:
    if kind in (_OF_THE_CONNECTION if stream_id else _OF_A_STREAM):
        raise ConnectionFault(f"a frame of type {kind} cannot be on stream {stream_id}")
    if size != _FIXED_SIZES.get(kind, size) or (kind == GOAWAY and size < 8):
        raise ConnectionFault(f"a frame of type {kind} cannot have {size} bytes", Code.FRAME_SIZE_ERROR)
    if kind == PUSH_PROMISE:
        raise ConnectionFault("a client cannot push")


def unpadded(flags: int, payload: bytes) -> bytes:
    if not flags & PADDED:
        return payload
    if not payload or payload[0] >= len(payload):
        raise ConnectionFault("the padding is longer than its frame")
    return payload[1 : len(payload) - payload[0]]


def after_priority(stream_id: int, payload: bytes) -> bytes:
    if len(payload) < 5:
        raise ConnectionFault("the frame is too short for a priority", Code.FRAME_SIZE_ERROR)
    if int.from_bytes(payload[:4]) & LARGEST == stream_id:
        raise ConnectionFault("a stream cannot depend on itself")
    return payload[5:]


def parse_settings(flags: int, payload: bytes) -> list[tuple[int, int]]:
    if len(payload) % _SETTING.size or (flags & ACK and payload):
        raise ConnectionFault("SETTINGS has the wrong size", Code.FRAME_SIZE_ERROR)
    if len(payload) > 32 * _SETTING.size:
        raise ConnectionFault("more than 32 settings in one frame", Code.ENHANCE_YOUR_CALM)
    pairs = list(_SETTING.iter_unpack(payload))
    for key, value in pairs:
        if key == INITIAL_WINDOW and value > LARGEST:
            raise ConnectionFault("the initial window is too large", Code.FLOW_CONTROL_ERROR)
        if (key == ENABLE_PUSH and value > 1) or (key == MAX_FRAME_SIZE and not FRAME_SIZE <= value < 2**24):
            raise ConnectionFault(f"setting {key} cannot be {value}")
    return pairs
