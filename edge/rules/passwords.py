"""The users of a rule with `basic_auth` (RFC 7617)."""

import binascii
import hmac
import os
import re
from base64 import b64decode
from functools import cache
from pathlib import Path
from typing import Any

from backbone.config.rules import BasicAuth
from backbone.errors import EdgewardError
from backbone.files import read_limited

MAX_FILE_BYTES = 4 * 2**20
MAX_CREDENTIALS_BYTES = 2048
_MAX_REMEMBERED = 10_000
_LOOKS_HASHED = re.compile(r"\$(?:2[aby]|apr1|[156])\$|\{S?SHA\}")


@cache
def _hashes() -> Any:
    from passlib.context import CryptContext  # Slow to import, and most edges never need it.

    schemes = "bcrypt apr_md5_crypt md5_crypt sha256_crypt sha512_crypt ldap_sha1 ldap_salted_sha1 des_crypt"
    return CryptContext(schemes.split())


def _checked(hashed: str, where: str) -> str:
    try:
        _hashes().identify(hashed, resolve=True, required=True).from_string(hashed)
    except ValueError:
        raise EdgewardError(f"{where}: this is no password hash; make one with `htpasswd -nB NAME`") from None
    return hashed


def read_htpasswd(path: Path) -> dict[bytes, str]:
    data = read_limited(path, MAX_FILE_BYTES)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise EdgewardError(f"{path} is not text; save it as UTF-8") from None
    users: dict[bytes, str] = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), start=1):
        if line and not line.startswith("#"):
            name, hashed, *_ = [*line.split(":"), ""]
            users.setdefault(name.strip().encode(), _checked(hashed.strip(), f"{path}, line {number}"))
    if not users:
        raise EdgewardError(f"{path} has no users; add one with `htpasswd -B {path} NAME`")
    return users


def _credentials(authorization: bytes) -> tuple[bytes, bytes] | None:
    scheme, _, encoded = authorization.partition(b" ")
    if scheme.lower() != b"basic" or len(encoded) > MAX_CREDENTIALS_BYTES:
        return None
    try:
        name, colon, password = b64decode(encoded.strip(), validate=True).partition(b":")
    except binascii.Error:
        return None
    return (name, password) if colon else None


class Passwords:
    """Checks `Authorization`. Hashes are slow on purpose, so credentials that have passed are remembered."""

    def __init__(self, settings: BasicAuth) -> None:
        self.challenge = b'Basic realm="%b", charset="UTF-8"' % settings.realm.encode()
        self._hashed = read_htpasswd(settings.file) if settings.file else {}
        self._key = os.urandom(32)
        self._plain: set[bytes] = set()
        self._passed: set[bytes] = set()
        for name, password in settings.users.items():
            if _LOOKS_HASHED.match(password):
                self._hashed[name.encode()] = _checked(password, f"the user {name!r}")
            else:
                self._hashed.pop(name.encode(), None)
                self._plain.add(self._digest(name.encode(), password.encode()))

    def _digest(self, name: bytes, password: bytes) -> bytes:
        """Keyed, so that the time that a lookup takes says nothing."""
        return hmac.digest(self._key, name + b":" + password, "sha256")

    def check_quickly(self, authorization: bytes) -> bool | None:
        """None if it takes `check_slowly`."""
        if (credentials := _credentials(authorization)) is None:
            return False
        digest = self._digest(*credentials)
        return (digest in self._plain or digest in self._passed) or (None if self._hashed else False)

    def check_slowly(self, authorization: bytes) -> bool:
        """For a thread. An unknown name takes as long as a known one."""
        if (quickly := self.check_quickly(authorization)) is not None:
            return quickly
        name, password = _credentials(authorization) or (b"", b"")
        hashed = self._hashed.get(name) or next(iter(self._hashed.values()))
        try:
            # bcrypt reads no further, and `htpasswd` cut it there too.
            is_right = _hashes().verify(password[:72] if hashed.startswith("$2") else password, hashed)
        except ValueError:
            return False
        if not is_right or name not in self._hashed:
            return False
        if len(self._passed) >= _MAX_REMEMBERED:
            self._passed.clear()
        self._passed.add(self._digest(name, password))
        return True
