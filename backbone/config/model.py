"""Every config key, declared once with its kind, default and help."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from backbone.address import Address
from backbone.config.values import (
    AnyCase,
    ClusterName,
    DnsAddress,
    Duration,
    Hostname,
    HttpAddress,
    Name,
    OriginSource,
    OriginUrl,
    Patterns,
    RedisUrl,
    Secret,
    Size,
)
from backbone.names import DEFAULT_DOMAIN, DEFAULT_SERIALS, SERIAL_SPACE, EdgeHosts

KiB, MiB, GiB = 2**10, 2**20, 2**30


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Site(Table):
    origin: OriginSource
    """A folder, or the URL of an app."""
    address: HttpAddress | None = None
    """Where `edgeward origin` serves this site, and edges fetch it. Without it, edges ask the app."""
    listen: HttpAddress | None = None
    """What `edgeward origin` binds, if not `address`."""
    url: OriginUrl | None = None
    """Where browsers get the pages. Default: the site's name, under the network's `scheme`."""
    origin_host: Annotated[str, Field(pattern=r"^[A-Za-z0-9._:\[\]-]{1,260}$")] | None = None
    """The `Host` sent to the app. Default: the site's name, or an https origin's own."""
    serials: int = Field(default=DEFAULT_SERIALS, ge=1, le=SERIAL_SPACE, strict=True)
    """How many `aN.g.` hostnames the site's objects are spread over."""
    include: Patterns = ()
    """Rewrite only URLs whose path matches one of these. Default: all."""
    exclude: Patterns = ()
    """Never rewrite URLs whose path matches one of these."""
    fingerprints: bool = False
    """Folders only: put a hash of the content in rewritten URLs, so they can be cached for good."""
    max_age: Duration = 300.0
    """Folders only: how long files other than pages may be cached."""
    symlinks: Annotated[Literal["inside", "follow", "never"], AnyCase] = "inside"
    """Folders only: follow symlinks that stay `inside` the folder, `follow` all, or `never`."""

    @property
    def folder(self) -> Path | None:
        return self.origin if isinstance(self.origin, Path) else None

    @property
    def app_urls(self) -> tuple[str, ...]:
        return () if isinstance(self.origin, Path) else self.origin


class Cluster(Table):
    description: str = Field(default="", max_length=200)
    """Shown beside the cluster's name."""


class Listener(Table):
    address: HttpAddress
    """Where others reach this member."""
    listen: HttpAddress | None = None
    """What it binds, if not `address`."""

    @property
    def bind_address(self) -> Address:
        return self.listen or self.address

    @field_validator("address")
    @classmethod
    def _reachable(cls, address: Address) -> Address:
        if address.ip is not None and address.ip.is_unspecified:
            raise ValueError(
                f'nobody can connect to {address.host}; give the real address, and listen = "{address}"'
            )
        return address


class NameServer(Listener):
    address: DnsAddress
    """Where resolvers reach this name server."""
    listen: DnsAddress | None = None
    """What it binds, if not `address`."""


class Edge(Listener):
    cluster: ClusterName = Field(default="main", validate_default=True)
    """Edges of one cluster share their content."""
    weight: float = Field(default=1.0, ge=0.01, le=100)
    """The edge's share of its cluster's serials, relative to the others."""
    memory: Annotated[Size, Field(ge=MiB)] | None = None
    """Replaces `cache.memory` for this edge."""

    @field_validator("address")
    @classmethod
    def _numeric(cls, address: Address) -> Address:
        if address.ip is None:
            raise ValueError(f"DNS answers with this address, so write {address.host}'s IP address")
        return address


class Cache(Table):
    memory: Size = Field(default=256 * MiB, ge=MiB)
    """Memory for cached responses, on each edge."""


class Config(Table):
    version: Literal[1] = 1
    """The format of this file."""
    domain: Hostname = DEFAULT_DOMAIN
    """Objects are served from `aN.g.<domain>`."""
    scheme: Annotated[Literal["http", "https"], AnyCase] = "http"
    """The scheme of rewritten URLs."""
    port: int | None = Field(default=None, ge=1, le=65535, strict=True)
    """The port of rewritten URLs. Default: the first edge's."""
    redis: RedisUrl | None = Field(default=None, repr=False)
    """The Redis or Valkey that members share. Without it, all edges in this file count as alive."""
    secret: Secret | None = Field(default=None, repr=False)
    """Edges prove to one another that they know this."""
    sites: dict[Hostname, Site] = Field(min_length=1)
    clusters: dict[Name, Cluster] = {}
    edges: dict[Name, Edge] = {}
    dns: dict[Name, NameServer] = {}
    controllers: dict[Name, Listener] = {}
    cache: Cache = Cache()

    @property
    def hosts(self) -> EdgeHosts:
        first = next(iter(self.edges.values()), None)
        edge_port = first.address.port if first and self.scheme == "http" else None
        return EdgeHosts(self.domain, self.scheme, self.port or edge_port)

    def site_url(self, name: str) -> str:
        return self.sites[name].url or f"{self.scheme}://{name}"
