"""The kinds of value in a rule. Each reader raises ValueError with the mend in its message."""

import re
from collections.abc import Iterable
from typing import Annotated, NamedTuple
from urllib.parse import quote

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, ValidationInfo

from backbone.config.values import OneOrMany, header_name, header_value, origin_url, secret_text
from backbone.naming.captures import stars_in
from backbone.units import parse_duration

# One client's odd request can bring these about, so a rule must not make them everyone's answer.
ABOUT_ONE_REQUEST = frozenset(
    {206, 304, 400, 401, 405, 406, 407, 408, *range(411, 418), 421, 428, 429, 431, 511}
)

_NOT_SEEN = re.compile(
    r"host|connection|te|upgrade|keep-alive|transfer-encoding|content-length|proxy-.*|edgeward-.*"
)
_FROM_PROXIES = re.compile(r"forwarded|x-real-ip|x-forwarded-.*")
_NOT_FORWARDED = re.compile(
    r"x-forwarded-(for|proto|host)|via|cdn-loop|expect|range|if-.*|accept-encoding|trailer|http2-settings"
)
_KEPT_IN_URLS = "%/:=&?#~!$'()*+,;@[]"


class Hidden(str):
    """Text that came from the environment or a file, and stays out of messages and digests."""

    def __repr__(self) -> str:
        return "'...'"


class PerTime(NamedTuple):
    """A number of requests in a time."""

    requests: int
    seconds: float

    def __str__(self) -> str:
        return f"{self.requests}/{self.seconds:f}".rstrip("0").rstrip(".") + "s"


def short_for(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


def _rate(value: object) -> PerTime:
    match = re.fullmatch(
        r"\s*([0-9]{1,9})\s*(?:r|req|requests?)?\s*(?:/|per)\s*([0-9.]*)(.+)", str(value).lower()
    )
    try:
        if match and int(match[1]) and (seconds := parse_duration((match[2] or "1") + match[3])) >= 0.001:
            return PerTime(int(match[1]), seconds)
    except ValueError:
        pass
    raise ValueError(f'{value!r} is not a rate; write one such as "10/min" or "100/5s"')


def _method(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z*-]{1,32}", text.strip()):
        raise ValueError(f'{text!r} is not a method; write one such as "POST", or a list')
    return text.strip().upper()


def _name_pattern(text: str) -> str:
    if not re.fullmatch(r"[^\s=;&,]{1,200}", text.strip()):
        raise ValueError(
            f'{text!r} is not a name; write only the name, such as "session*", or a list of them'
        )
    return text.strip()


def _seen_name(name: str) -> str:
    if _FROM_PROXIES.fullmatch(name.lower()):
        raise ValueError("a client could make this header up; use `client` or the site's `force_https`")
    if _NOT_SEEN.fullmatch(name.lower()):
        raise ValueError("rules do not see this header, which is the edge's own; remove it")
    return header_name(name)


def _forwarded_name(name: str) -> str:
    if name.lower() == "host":
        raise ValueError("use `origin_host` for this")
    if _NOT_SEEN.fullmatch(name.lower()) or _NOT_FORWARDED.fullmatch(name.lower()):
        raise ValueError("the edge sets this header itself; remove it")
    return header_name(name)


def _forwarded_value(value: object, info: ValidationInfo) -> str:
    text = header_value(secret_text(value, info))
    return text if isinstance(value, str) else Hidden(text)


def _password(value: object, info: ValidationInfo) -> str:
    if not 1 <= len(text := secret_text(value, info)) <= 1024:
        raise ValueError("write a password of 1 to 1024 characters")
    return text


def _statuses(key: object) -> str:
    text = str(key).strip().lower()
    if not re.fullmatch(r"[2-5]([0-9]{2}|xx)", text):
        raise ValueError(f"{key!r} is not a status; write one such as 404 or 5xx")
    if text.isdigit() and int(text) in ABOUT_ONE_REQUEST:
        raise ValueError(f"one client's request can cause a {text}, which everyone would then get; remove it")
    return text


def _error_statuses(key: object) -> str:
    if not re.fullmatch(r"[45]([0-9]{2}|xx)", text := str(key).strip().lower()):
        raise ValueError(f"{key!r} is not the status of an error; write one such as 404 or 5xx")
    return text


def by_status(table: Iterable[str], status: int) -> str | None:
    """The key of a table that is for `status`: the number itself, or else its class."""
    return next((key for key in (str(status), f"{status // 100}xx") if key in table), None)


def _target(text: str) -> str:
    if len(text) > 2048 or re.search(r"[\x00-\x1f\x7f\\]", text):
        raise ValueError("write one line of at most 2048 characters, without backslashes")
    return quote(text, _KEPT_IN_URLS)


def _rewrite_target(text: str) -> str:
    if not re.fullmatch(r"/(?!/)[^#]*", text.strip()):
        raise ValueError('write a path such as "/new/*"; another server goes in `origin`')
    return _target(text.strip())


def _redirect_target(text: str) -> str:
    match = re.fullmatch(r"((?i:https?)://[^/?#*]+)([/?#].*)?|/(?!/).*", text.strip(), re.DOTALL)
    if match is None:
        raise ValueError('write a path such as "/new/*", or a URL such as "https://example.org/*"')
    return origin_url(match[1]) + _target(match[2] or "") if match[1] else _target(match[0])


def check_stars(key: str, target: str, patterns: Iterable[str]) -> None:
    for pattern in patterns:
        if stars_in(pattern) < target.count("*"):
            raise ValueError(
                f"`{key}` has more `*` than the path {pattern!r}; add one there, or remove one here"
            )


Rate = Annotated[PerTime, PlainValidator(_rate), PlainSerializer(str)]
Method = Annotated[str, AfterValidator(_method)]
NamePatterns = Annotated[tuple[Annotated[str, AfterValidator(_name_pattern)], ...], OneOrMany]
ValuePatterns = Annotated[tuple[Annotated[str, AfterValidator(header_value)], ...], OneOrMany]
SeenName = Annotated[str, AfterValidator(_seen_name)]
ForwardedName = Annotated[str, AfterValidator(_forwarded_name)]
ForwardedValue = Annotated[str, PlainValidator(_forwarded_value), PlainSerializer(str)]
UserName = Annotated[str, Field(pattern=r"^[^:\x00-\x1f]{1,255}$")]
Password = Annotated[str, PlainValidator(_password), PlainSerializer(str)]
Statuses = Annotated[str, BeforeValidator(_statuses)]
ErrorStatuses = Annotated[str, BeforeValidator(_error_statuses)]
RewriteTarget = Annotated[str, AfterValidator(_rewrite_target)]
RedirectTarget = Annotated[str, AfterValidator(_redirect_target)]
