"""Which of a URL's stored responses a request selects (§4.1)."""

from typing import NamedTuple, Protocol

from edge.http.codings import CODINGS, coding_of
from edge.http.headers import Headers, split_list

# Commas and spaces in these are not list syntax.
_OPAQUE = frozenset({b"cookie", b"authorization", b"user-agent", b"referer"})


class Asker(Protocol):
    @property
    def headers(self) -> Headers: ...
    @property
    def secure(self) -> bool: ...
    @property
    def codings(self) -> tuple[bytes, ...]: ...


class Variant(NamedTuple):
    # The scheme is part of the URL, but both schemes share a key so that one purge covers them.
    secure: bool
    # Each field that Vary names, with the request's normalised value.
    fields: tuple[tuple[bytes, bytes | None], ...]
    # The response's content coding, and the codings that the origin was offered.
    coding: bytes
    offered: tuple[bytes, ...]
    # Whether a client that offers other codings should get a response of its own.
    by_offer: bool


def normalize(name: bytes, value: bytes | None) -> bytes | None:
    if value is None or name in _OPAQUE:
        return value
    if name == b"accept-language":
        return b",".join(sorted(split_list(value.lower().replace(b" ", b""))))
    return b",".join(split_list(value))


def variant_of(request: Asker, response: Headers, recodable: bool) -> Variant:
    """`recodable`: the edge can compress this body itself, so one unencoded copy serves every client."""
    names = set(response.tokens(b"vary"))
    fields = tuple(
        (name, normalize(name, request.headers.get(name))) for name in sorted(names - {b"accept-encoding"})
    )
    coding = coding_of(response)
    # Some origins compress without saying Vary.
    by_offer = coding in CODINGS or (b"accept-encoding" in names and (bool(coding) or not recodable))
    return Variant(request.secure, fields, coding, request.codings if by_offer else (), by_offer)


def selects(request: Asker, variant: Variant) -> bool:
    if variant.secure is not request.secure:
        return False
    if variant.by_offer and variant.offered != request.codings and variant.coding not in request.codings:
        return False
    for name, value in variant.fields:  # noqa: SIM110 (a generator would slow every hit)
        if normalize(name, request.headers.get(name)) != value:
            return False
    return True


def select_alike(one: Asker, other: Asker, example: Variant) -> bool:
    """Whether two requests will get the same response from a URL that varies as `example` does."""
    return (not example.by_offer or one.codings == other.codings) and all(
        normalize(name, one.headers.get(name)) == normalize(name, other.headers.get(name))
        for name, _ in example.fields
    )
