"""Which conditions a request meets, other than those on its path.

The *facts* are an int with two bits for each condition, which hold its `EXACTLY`, `LAXLY` or 0.
"""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase, translate
from typing import Final

from backbone.config.rules import Conditions
from edge.http.bytework import has_any
from edge.http.fields import COOKIE, OVERRIDING
from edge.http.headers import Headers, split_list
from edge.http.messages import Request
from edge.rules.clients import Blocks, Client, Clients
from edge.rules.names import EXACTLY, LAXLY, Names, crumbs_of

_METHOD_OVERRIDES: Final = (b"x-http-method-override", b"x-http-method", b"x-method-override")
_MAX_METHODS: Final = 64


class _Named:
    """A condition on the names of cookies or parameters. `unit` is its lower bit."""

    def __init__(self, patterns: Sequence[str], unit: int) -> None:
        self.names = Names(patterns)
        self.unit = unit
        self.bits = unit * EXACTLY

    def may_be_in(self, text: bytes) -> bool:
        return has_any(text, self.names.needles)


class _Header:
    def __init__(self, name: str, patterns: Sequence[str], unit: int) -> None:
        self.name = name.lower().encode()
        choices = "|".join([translate(each.encode().decode("latin-1")) for each in patterns]).encode(
            "latin-1"
        )
        self._exact, self._lax = re.compile(choices), re.compile(choices, re.IGNORECASE)
        self.unit = unit
        self.bits = unit * EXACTLY

    def fit(self, value: bytes) -> int:
        """Of repeated lines, an origin may take any one."""
        if self._exact.match(value):
            return EXACTLY
        return LAXLY if any(self._lax.match(each) for each in (value, *split_list(value))) else 0


class Facts:
    """Tests requests against all the tables of conditions of one site."""

    def __init__(self, tables: Sequence[Conditions], clients: Clients) -> None:
        self._clients = clients
        self._units: dict[object, int] = {}
        self._methods: list[tuple[Sequence[str], int]] = []
        self._cookies: list[_Named] = []
        self._parameters: list[_Named] = []
        self._headers: list[_Header] = []
        self._blocks: list[tuple[Blocks, int]] = []
        self._countries: list[tuple[Sequence[str], int]] = []
        # For each table: the lower bits of its conditions.
        self._needs = [self._add(table) for table in tables]
        self._on_method = sum([unit * EXACTLY for _, unit in self._methods])
        self._on_cookies = sum([each.bits for each in self._cookies])
        self._on_query = sum([each.bits for each in self._parameters])
        self._on_client = sum(
            [u * EXACTLY for _, u in self._blocks] + [u * EXACTLY for _, u in self._countries]
        )
        self._by_method: dict[bytes, int] = {}
        self._of_get = self._of_method(b"GET")

    def _add(self, table: Conditions) -> int:
        conditions: list[tuple[str, object]] = [(key, getattr(table, key)) for key in table.given]
        conditions = [each for each in conditions if each[0] not in ("path", "header")]
        conditions += [("header", each) for each in table.header.items()]
        for key, value in conditions:
            if (key, value) not in self._units:
                self._units[key, value] = 1 << 2 * len(self._units)
                self._add_condition(table, key, value, self._units[key, value])
        return sum([self._units[each] for each in conditions])

    def _add_condition(self, table: Conditions, key: str, value: object, unit: int) -> None:
        if key == "method":
            self._methods.append((table.method, unit))
        elif key == "cookie":
            self._cookies.append(_Named(table.cookie, unit))
        elif key == "query":
            self._parameters.append(_Named(table.query, unit))
        elif key == "client":
            self._blocks.append((Blocks(table.client), unit))
        elif key == "country":
            self._countries.append((table.country, unit))
        elif isinstance(value, tuple):
            self._headers.append(_Header(value[0], value[1], unit))

    def needed_by(self, tables: int) -> int:
        needed = 0
        for place, needs in enumerate(self._needs):
            if tables >> place & 1:
                needed |= needs * EXACTLY
        return needed

    def tables_that_hold(self, facts: int) -> list[int]:
        """As all origins read the request, and as some do."""
        return [
            sum([1 << place for place, needs in enumerate(self._needs) if reading & needs == needs])
            for reading in (facts, facts >> 1)
        ]

    def of(self, request: Request, query: bytes, needed: int) -> int:
        fields, facts = request.fields, 0
        headers = fields.headers
        if needed & self._on_method:
            facts = self._of_get if request.is_get else self._of_method(request.method)
            if fields.groups & OVERRIDING:
                facts |= self._of_overrides(headers)
        if needed & self._on_cookies and fields.groups & COOKIE:
            facts |= self._of_cookies(headers, needed)
        if needed & self._on_query and query:
            facts |= self._of_query(query, needed)
        for header in self._headers:
            if needed & header.bits and (value := headers.get(header.name)) is not None:
                facts |= header.unit * header.fit(value)
        if needed & self._on_client:
            facts |= self._of_client(self._clients.of(request))
        return facts & needed

    def _of_method(self, method: bytes) -> int:
        if (facts := self._by_method.get(method)) is None:
            written, facts = method.decode("latin-1"), 0
            meant = {written.upper(), "GET"} if written.upper() == "HEAD" else {written.upper()}
            for patterns, unit in self._methods:
                if any(fnmatchcase(each, pattern) for each in meant for pattern in patterns):
                    facts |= unit * (EXACTLY if written.isupper() else LAXLY)
            if len(self._by_method) < _MAX_METHODS and len(method) <= 32:
                self._by_method[method] = facts
        return facts

    def _of_overrides(self, headers: Headers) -> int:
        """Frameworks take these in place of the method."""
        facts = 0
        for name, value in headers.of_groups(OVERRIDING):
            if name.lower().replace(b"_", b"-") in _METHOD_OVERRIDES:
                for method in split_list(value.lower()):
                    facts |= self._of_method(method)
        return facts

    def _of_cookies(self, headers: Headers, needed: int) -> int:
        facts, value = 0, headers.get(b"cookie", b"")
        for each in self._cookies:
            if needed & each.bits and each.may_be_in(value):
                for crumb in crumbs_of(headers):
                    if each.may_be_in(crumb):
                        facts |= each.unit * each.names.fit_cookie(crumb)
        return facts

    def _of_query(self, query: bytes, needed: int) -> int:
        facts, is_encoded = 0, query.find(b"%") >= 0
        for each in self._parameters:
            if needed & each.bits and (is_encoded or each.may_be_in(query)):
                for parameter in query.split(b"&"):
                    facts |= each.unit * each.names.fit_parameter(parameter) if parameter else 0
        return facts

    def _of_client(self, client: Client) -> int:
        if client.facts_for is not self:
            met = [unit for blocks, unit in self._blocks if blocks.holds(client.address)]
            met += [unit for codes, unit in self._countries if client.country in codes]
            client.facts, client.facts_for = sum(met) * EXACTLY, self
        return client.facts
