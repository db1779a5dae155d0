"""Certificates that the network ordered, and how they get from the leader to every member.

Each member keeps what it has seen on disk. Redis holds sealed copies, and whoever has a newer one than
Redis puts it there, so that losing Redis costs no new order.
"""

import asyncio
import logging
import os
import secrets
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from backbone import store
from backbone.config import Config

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from redis.asyncio import Redis

log = logging.getLogger(__name__)

SYNC_SECONDS = 0.5
MAX_BUNDLE_BYTES = 2**16
_HEADING = b"edgeward-bundle 1 "
_SEALED = b"\1"
_NONCE_BYTES = 12
# A field that changes with every write, so that a look that finds no news reads only this.
_STAMP = b"last write"


@dataclass(frozen=True)
class Bundle:
    """What a vault keeps under one name. A chain and then its private key, or the account's key alone."""

    # Unix time. Of two bundles for a name, the later one counts.
    obtained: int
    directory: str
    pem: bytes = field(repr=False)

    def encode(self) -> bytes:
        """Still a PEM file: readers skip the first line."""
        return b"%b%d %b\n%b" % (_HEADING, self.obtained, self.directory.encode(), self.pem)

    @classmethod
    def decode(cls, data: bytes) -> "Bundle":
        heading, _, pem = data.partition(b"\n")
        if len(data) > MAX_BUNDLE_BYTES:
            raise ValueError(f"it is over {MAX_BUNDLE_BYTES} bytes")
        if not heading.startswith(_HEADING) or not pem.rstrip().endswith(b"-----END PRIVATE KEY-----"):
            raise ValueError("it is cut short, or not a bundle of format 1")
        obtained, directory = heading.removeprefix(_HEADING).decode().split(" ")
        return cls(int(obtained), directory, pem)


def _cipher(secret: str, domain: str) -> "AESGCM":
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM  # Slow to load.
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return AESGCM(HKDF(SHA256(), 32, domain.encode(), b"edgeward bundles 1").derive(secret.encode()))


def seal(secret: str, domain: str, name: str, bundle: Bundle) -> bytes:
    nonce = secrets.token_bytes(_NONCE_BYTES)
    return _SEALED + nonce + _cipher(secret, domain).encrypt(nonce, bundle.encode(), name.encode())


def unseal(secret: str, domain: str, name: str, sealed: bytes) -> Bundle:
    from cryptography.exceptions import InvalidTag

    if not sealed.startswith(_SEALED):
        raise ValueError("it is not sealed in format 1")
    nonce, text = sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
    try:
        return Bundle.decode(_cipher(secret, domain).decrypt(nonce, text, name.encode()))
    except InvalidTag:
        raise ValueError("it is damaged, or was sealed with another `secret`") from None


class Vault:
    """One member's bundles, by name."""

    def __init__(self, config: Config, names: Iterable[str]) -> None:
        self._secret, self._domain = config.secret or "", config.domain
        self._names = list(names) if config.secret else []
        self._key = store.key(config.domain, "certificates")
        # No edge's name has a space, so this is no edge's cache.
        self._folder = config.state_folder / "acme certificates"
        self._last_look: tuple[object, bool] | None = None
        self._unreadable: dict[str, bytes] = {}
        self.bundles = {name: bundle for name in self._names if (bundle := self._load(name))}

    async def sync(self, redis: "Redis", leads: bool = False) -> None:
        """Only the leader replaces what it cannot unseal, or members would fight while `secret` changes."""
        if not self._names or (await redis.hget(self._key, _STAMP.decode()), leads) == self._last_look:
            return
        stored = {
            name: sealed
            for name, sealed in (await redis.hgetall(self._key)).items()
            if isinstance(name, bytes) and isinstance(sealed, bytes)
        }
        if lacking := await asyncio.to_thread(self._merge, stored, leads):
            lacking[_STAMP] = secrets.token_bytes(8)
            await redis.hset(self._key, mapping=dict(lacking.items()))
        # A stamp that is gone again after this write must not look like no news.
        self._last_look = None if lacking else (stored.get(_STAMP), leads)

    async def add(self, name: str, bundle: Bundle) -> None:
        """The next `sync` that reaches Redis hands it on."""
        await asyncio.to_thread(self._keep, name, bundle)
        self._last_look = None

    def _merge(self, stored: dict[bytes, bytes], leads: bool) -> dict[bytes, bytes]:
        """Takes what is newer in Redis, and gives what is newer here."""
        lacking = {}
        for name in self._names:
            own, sealed = self.bundles.get(name), stored.get(name.encode())
            theirs = self._open(name, sealed) if sealed else None
            # On a tie Redis counts, since the seal vouches for it and nothing vouches for the disk.
            if theirs and theirs != own and (own is None or theirs.obtained >= own.obtained):
                self._keep(name, theirs)
            elif own and (own.obtained > theirs.obtained if theirs else leads or not sealed):
                lacking[name.encode()] = seal(self._secret, self._domain, name, own)
        return lacking

    def _open(self, name: str, sealed: bytes) -> Bundle | None:
        try:
            return unseal(self._secret, self._domain, name, sealed)
        except ValueError as error:
            if self._unreadable.get(name) != sealed:
                log.warning("cannot use what Redis holds for %s: %s", name, error)
            self._unreadable[name] = sealed
            return None

    def _path(self, name: str) -> Path:
        return self._folder / f"{name.replace('*', '_')}.pem"

    def _load(self, name: str) -> Bundle | None:
        try:
            with self._path(name).open("rb") as file:
                return Bundle.decode(file.read(MAX_BUNDLE_BYTES + 1))
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            log.warning("starting without %s: %s", self._path(name), error)
        return None

    def _keep(self, name: str, bundle: Bundle) -> None:
        self.bundles[name] = bundle
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            # Workers, and members on one machine, write at once.
            with tempfile.TemporaryDirectory(dir=self._folder) as drafts:
                draft = Path(drafts, "draft")
                with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                    file.write(bundle.encode())
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self._path(name))
        except OSError as error:
            log.warning(
                "cannot keep %s for a restart: %s; set cache.folder", self._path(name), error.strerror
            )
