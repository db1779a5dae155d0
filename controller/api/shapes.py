"""What the API takes and gives."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from backbone.membership.members import Standing
from backbone.purging.requests import Texts

MAX_PREFETCH_URLS = 1000
MAX_TOP_OBJECTS = 1000

Share = Annotated[float, Field(description="From 0 to 1.")]


class Question(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class TrafficQuery(Question):
    span: Literal["5m", "1h", "24h"] = "5m"


class TopQuery(Question):
    limit: int = Field(default=10, ge=1, le=MAX_TOP_OBJECTS)


class ExplainQuery(Question):
    address: str = Field(max_length=100, description="The client's IP address.")
    url: str


class PrefetchRequest(Question):
    urls: Texts = Field(min_length=1, max_length=MAX_PREFETCH_URLS)
    clusters: Texts = Field(default=[], description="By default, every cluster in service.")


class DrainRequest(Question):
    name: str = Field(max_length=253, description="An edge or a cluster.")
    drained: bool = Field(default=True, description="False puts it back into service.")
    cluster: bool = Field(default=False, description="The cluster, if an edge has that name too.")


class Failure(BaseModel):
    error: str


class Edge(BaseModel):
    name: str
    cluster: str
    address: str
    weight: float
    alive: bool
    standing: Standing


class Edges(BaseModel):
    domain: str
    stale: bool = Field(description="Redis does not answer, and this is what was last known.")
    edges: list[Edge]


class Load(BaseModel):
    requests: float = Field(default=0, description="From clients, a second.")
    bytes: float = Field(default=0, description="To clients, a second.")
    cache_used_bytes: int = Field(default=0, description="In memory.")
    cache_capacity_bytes: int = 0


class LoadedEdge(Edge):
    ring_share: Share
    load: Load | None = Field(description="Null if it has not reported in the last seconds.")


class Cluster(BaseModel):
    name: str
    description: str
    use: dict[str, float] = Field(description="By resource: predicted load over capacity.")
    edges: list[LoadedEdge]


class Site(BaseModel):
    name: str
    url: str


class Region(BaseModel):
    name: str
    shares: dict[str, dict[str, float]] = Field(description="By traffic class and cluster.")
    ranking: list[str] = Field(description="Clusters, the best first.")


class Holding(BaseModel):
    objects: int
    bytes: int


class PlanSummary(BaseModel):
    version: int = Field(description="0 before the first plan.")
    made_at: float
    recommender_share: Share
    covered: Share
    clusters: dict[str, Holding]


class Job(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str
    running: int
    ready: int
    age: float
    served: float
    estimate: float | None


class Queue(BaseModel):
    scheduler: str | None
    slots: int
    jobs: list[Job]
    error: str | None


class Overview(BaseModel):
    domain: str
    redis: Literal["up", "down", "none"] = Field(description="While it is down, this is what was last known.")
    leader: str | None
    sites: list[Site]
    clusters: list[Cluster]
    overloaded: list[str]
    regions: list[Region]
    regions_left_out: int
    plan: PlanSummary
    queue: Queue | None


class Period(BaseModel):
    """Totals over one step of time."""

    start: int = Field(description="A Unix time, by Redis's clock.")
    seconds: float
    requests: float = 0
    hits: float = 0
    errors: float = Field(default=0, description="Responses with a status of 500 or more.")
    bytes: float = 0
    origin_requests: float = 0
    origin_bytes: float = 0
    prefetch_fetched: float = Field(default=0, description="Bytes.")
    prefetch_used: float = Field(default=0, description="Bytes.")
    prefetch_wasted: float = Field(default=0, description="Bytes.")


class Traffic(BaseModel):
    periods: list[Period]


class SiteCount(BaseModel):
    site: str
    requests: int


class ObjectCount(BaseModel):
    url: str
    requests: int


class Top(BaseModel):
    sites: list[SiteCount]
    objects: list[ObjectCount]


class Explanation(BaseModel):
    """It also has the other keys of `edgeward status --explain --json`."""

    model_config = ConfigDict(extra="allow")

    group: str
    cluster: str
    hostname: str
    text: str


class Purged(BaseModel):
    complete: bool
    confirmed: list[str]
    unconfirmed: dict[str, str] = Field(description="Edges that may still serve the old version, and why.")
    down: list[str]


class Fetch(BaseModel):
    url: str
    cluster: str
    result: str = Field(description="`fetched`, `held`, or why it is not cached.")
    size: int


class Prefetched(BaseModel):
    complete: bool
    objects: list[Fetch]


class Drained(BaseModel):
    message: str
