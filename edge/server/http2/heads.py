"""Encodes response heads without HPACK's dynamic table, so that the same bytes serve every connection."""

from collections.abc import Iterable
from typing import Final

from edge.http.bytework import compose, hpack_fields
from edge.http.fields import NOT_IN_HTTP2, names_in
from edge.http.headers import Line, has_no_body, serialize

CONNECTION_SPECIFIC: Final = names_in(NOT_IN_HTTP2)


def encode_fields(status: int, fields: bytes, length: int | None) -> bytes:
    """`fields` are serialised."""
    if length is not None and not has_no_body(status):
        fields = compose(fields, b"content-length: ", length, b"\r\n")
    return (b"\x88" if status == 200 else b"\x08\x03%03d" % status) + hpack_fields(fields)


def encode_head(status: int, lines: Iterable[Line], length: int | None) -> bytes:
    return encode_fields(status, serialize(lines), length)
