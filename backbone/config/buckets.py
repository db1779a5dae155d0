"""Where a bucket is and with which keys it is read: its table, then the `AWS_*` variables, then the defaults."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from backbone.config.origins import Bucket, credential, endpoint_url, region_name
from backbone.naming.address import Address

DEFAULT_REGION = "us-east-1"

_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_AT_AWS = re.compile(r"s3[a-z0-9.-]*\.amazonaws\.com(\.cn)?")


@dataclass(frozen=True)
class Keys:
    """What requests are signed with."""

    access_key: str = field(repr=False)
    secret_key: str = field(repr=False)
    session_token: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class BucketAccess:
    """All that it takes to ask for an object. Its path is `root`, a slash, `prefix` and its name."""

    # The scheme and authority.
    server: str
    root: str
    # Not encoded. Empty, or it ends in a slash.
    prefix: str
    index: str
    region: str
    keys: Keys | None


def bucket_access(url: str, settings: Bucket, environment: Mapping[str, str]) -> BucketAccess:
    """Raises ValueError with the mend."""
    name, _, prefix = url.removeprefix("s3://").partition("/")
    region = (
        settings.region
        or _variable(environment, region_name, "AWS_REGION", "AWS_DEFAULT_REGION")
        or DEFAULT_REGION
    )
    endpoint = urlsplit(
        settings.endpoint
        or _variable(environment, endpoint_url, "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
        or f"https://s3.{region.lower()}.amazonaws.com{'.cn' if region.startswith('cn-') else ''}"
    )
    if _is_virtual(name, endpoint.netloc, settings.addressing):
        server, root = f"{endpoint.scheme}://{name}.{endpoint.netloc}", endpoint.path
    else:
        server, root = f"{endpoint.scheme}://{endpoint.netloc}", f"{endpoint.path}/{name}"
    keys = _keys(settings, environment)
    return BucketAccess(server, root, prefix and f"{prefix}/", settings.index, region, keys)


def _is_virtual(name: str, authority: str, addressing: str) -> bool:
    if addressing == "auto":
        # AWS's wildcard certificate does not cover a name with dots.
        return bool(_AT_AWS.fullmatch(authority) and re.fullmatch(_LABEL, name))
    if addressing == "virtual" and (
        Address.parse(authority, 80).ip or not re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", name)
    ):
        raise ValueError(f'{name}.{authority} is not a hostname; use addressing = "path"')
    return addressing == "virtual"


def _keys(settings: Bucket, environment: Mapping[str, str]) -> Keys | None:
    if settings.access_key and settings.secret_key:
        return Keys(settings.access_key, settings.secret_key, settings.session_token)
    if settings.anonymous:
        return None
    access_key = _variable(environment, credential, "AWS_ACCESS_KEY_ID")
    secret_key = _variable(environment, credential, "AWS_SECRET_ACCESS_KEY")
    if access_key and secret_key:
        return Keys(access_key, secret_key, _variable(environment, credential, "AWS_SESSION_TOKEN"))
    if access_key or secret_key:
        raise ValueError("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together; export the other one")
    return None


def _variable(environment: Mapping[str, str], read: Callable[[str], str], *names: str) -> str | None:
    for name in names:
        if text := environment.get(name, "").strip():
            try:
                return read(text)
            except ValueError as error:
                raise ValueError(f"the environment variable {name} is not valid: {error}") from None
    return None
