"""Which of a URL's stored responses a request selects (§4.1)."""

from typing import NamedTuple

from edge.http.codings import CODINGS, coding_of
from edge.http.headers import Headers, split_list
from edge.http.messages import Fields

# Commas and spaces in these are not list syntax.
_OPAQUE = frozenset({b"cookie", b"authorization", b"user-agent", b"referer"})


class Variant(NamedTuple):
    """What a request must have in common with a stored response's own, to be answered by it."""

    # The scheme is part of the URL, but both schemes share a key so that one purge covers them.
    secure: bool
    # Each field that Vary names, with the request's normalised value.
    fields: tuple[tuple[bytes, bytes | None], ...]
    # The response's content coding, and the codings that the origin was offered.
    coding: bytes
    offered: tuple[bytes, ...]
    # Whether a client that offers other codings should get a response of its own.
    by_offer: bool
    # The request's `overrides`, which count whether or not Vary names them.
    overrides: bytes = b""
    # The response's language, if that was a first choice of the request's and Vary names Accept-Language.
    language: bytes = b""


def normalize(name: bytes, value: bytes | None) -> bytes | None:
    if value is None or name in _OPAQUE:
        return value
    if name == b"accept-language":
        return b",".join(sorted(split_list(value.lower().replace(b" ", b""))))
    return b",".join(split_list(value))


def first_choices(accept_language: bytes | None) -> list[bytes]:
    """The languages of weight 1 (RFC 9110 §12.5.4)."""
    members = split_list((accept_language or b"").lower().replace(b" ", b""))
    choices = [member.partition(b";") for member in members]
    return [language for language, _, weight in choices if not weight or weight.startswith(b"q=1")]


def variant_of(request: Fields, response: Headers, recodable: bool) -> Variant:
    """`recodable`: the edge can compress this body itself, so one unencoded copy serves every client."""
    names = set(response.tokens(b"vary"))
    fields = tuple(
        [
            (name, normalize(name, request.headers.get(name)))
            for name in sorted(names)
            if name != b"accept-encoding"
        ]
    )
    coding = coding_of(response)
    # Some origins compress without saying Vary.
    by_offer = coding in CODINGS or (b"accept-encoding" in names and (bool(coding) or not recodable))
    language = response.get(b"content-language", b"").lower() if b"accept-language" in names else b""
    if language and language not in first_choices(request.headers.get(b"accept-language")):
        language = b""
    offered = request.codings if by_offer else ()
    return Variant(request.secure, fields, coding, offered, by_offer, request.overrides, language)


def selects(request: Fields, variant: Variant) -> bool:
    if variant.secure is not request.secure or variant.overrides != request.overrides:
        return False
    if variant.by_offer and variant.offered != request.codings and variant.coding not in request.codings:
        return False
    for name, value in variant.fields:
        asked = request.headers.get(name)
        if normalize(name, asked) != value and not (
            name == b"accept-language" and variant.language and first_choices(asked) == [variant.language]
        ):
            return False
    return True


def select_alike(one: Fields, other: Fields, example: Variant) -> bool:
    """Whether two requests will get the same response from a URL that varies as `example` does."""
    return (not example.by_offer or one.codings == other.codings) and all(
        normalize(name, one.headers.get(name)) == normalize(name, other.headers.get(name))
        for name, _ in example.fields
    )
