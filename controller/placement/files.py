"""Instances as JSON."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from backbone.config.problems import Problem
from backbone.config.values import suggestion
from backbone.errors import EdgewardError
from controller.placement.instance import Instance, Placement

MAX_FILE_BYTES = 256 * 2**20
# Of demands × servers, and of servers × products.
MAX_CELLS = 20_000_000
MAX_SERVERS = 1000
MAX_AMOUNT = 10**12

Whole = Annotated[int, Field(ge=0, le=10**15)]
Cost = Annotated[float, Field(ge=0, le=1e12, allow_inf_nan=False)]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class _Server(_Part):
    name: str
    storage: Whole
    bandwidth: Whole


class _Product(_Part):
    name: str
    size: Whole = 1


class _Demand(_Part):
    client: str
    product: str
    amount: Whole = 1


class _File(_Part):
    servers: list[_Server] = Field(min_length=1, max_length=MAX_SERVERS)
    products: list[_Product] = Field(min_length=1)
    clients: list[str]
    assignment_cost: list[list[Cost]]
    service_cost: list[list[Cost]]
    demand: list[_Demand]
    origin_cost: Cost | None = None


@dataclass(frozen=True)
class Named:
    """An instance, with the names that its file gives to servers and products."""

    instance: Instance
    servers: list[str]
    products: list[str]

    def describe(self, placement: Placement) -> dict[str, list[str]]:
        return {
            name: [self.products[k] for k in np.flatnonzero(row)]
            for name, row in zip(self.servers, placement, strict=True)
        }


def _read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise EdgewardError(f"{path}: the file is over {MAX_FILE_BYTES // 2**20} MiB")
        return json.loads(data)
    except OSError as error:
        raise EdgewardError(f"{path}: cannot read the file: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise EdgewardError(f"{path}: not valid JSON in UTF-8 or UTF-16: {error}") from None


def load_instance(path: Path) -> Named:
    try:
        return _named(_File.model_validate(_read_json(path)))
    except ValidationError as error:
        problems = [Problem(each["loc"], each["msg"]) for each in error.errors()[:10]]
        raise EdgewardError("\n".join(f"{path}: {problem}" for problem in problems)) from None
    except ValueError as error:
        raise EdgewardError(f"{path}: {error}") from None


def load_placement(path: Path, named: Named) -> Placement:
    """What `edgeward place --json` printed. Names that the instance no longer has are left out."""
    document, placement = _read_json(path), np.zeros(named.instance.shape, dtype=bool)
    held = document.get("placement") if isinstance(document, dict) else None
    if not isinstance(held, dict) or not all(isinstance(products, list) for products in held.values()):
        raise EdgewardError(f'{path}: expected {{"placement": {{SERVER: [PRODUCT, ...]}}}}')
    for row, server in zip(placement, named.servers, strict=True):
        row[:] = np.isin(named.products, [str(product) for product in held.get(server, [])])
    return placement


def _numbered(kind: str, names: list[str]) -> dict[str, int]:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"two {kind} are named {twice[0]!r}")
    return {name: number for number, name in enumerate(names)}


def _named(file: _File) -> Named:
    servers = _numbered("servers", [server.name for server in file.servers])
    products = _numbered("products", [product.name for product in file.products])
    clients = _numbered("clients", file.clients)
    for key, table, rows, columns in (
        ("assignment_cost", file.assignment_cost, (len(servers), "server"), (len(products), "product")),
        ("service_cost", file.service_cost, (len(clients), "client"), (len(servers), "server")),
    ):
        if len(table) != rows[0] or any(len(row) != columns[0] for row in table):
            raise ValueError(
                f"{key} needs {rows[0]} rows, one a {rows[1]}, of {columns[0]} costs, one a {columns[1]}"
            )
    for number, wish in enumerate(file.demand, start=1):
        for kind, name, known in (("client", wish.client, clients), ("product", wish.product, products)):
            if name not in known:
                raise ValueError(
                    f"demand[{number}]: there is no {kind} {name!r}; {suggestion(name, list(known)[:20])}"
                )
    if len(servers) * max(len(file.demand), len(products)) > MAX_CELLS:
        raise ValueError(
            f"servers times demands, or times products, is over {MAX_CELLS:,}; merge clients that are alike"
        )
    if sum(wish.amount for wish in file.demand) > MAX_AMOUNT:
        raise ValueError(f"the amounts add up to more than {MAX_AMOUNT:,}; use a larger unit")
    instance = Instance.of(
        np.array([server.storage for server in file.servers]),
        np.array([server.bandwidth for server in file.servers]),
        np.array([product.size for product in file.products]),
        np.array(file.assignment_cost, dtype=float),
        np.array(file.service_cost, dtype=float).reshape(len(clients), len(servers)),
        np.array([(clients[w.client], products[w.product], w.amount) for w in file.demand], dtype=np.int64),
        file.origin_cost,
    )
    return Named(instance, list(servers), list(products))
