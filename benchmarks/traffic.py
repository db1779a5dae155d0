"""A site and its visitors as they really are: the objects, the origin that has them, and wrk's and h2load's requests."""

import contextlib
import gzip
import json
import math
import random
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from benchmarks import servers
from benchmarks.load import BROWSER_HEADERS
from benchmarks.processes import LOAD_CORE, free_port
from benchmarks.servers import SITE, Server

OBJECTS = 3000
SMALLEST, LARGEST = 1000, 30_000
SHARE_WITH_VARY = 0.4
PAGE_BYTES = 9000
FILM_BYTES = 8 * 2**20
RANGE_BYTES = 64 * 1024


def _paths() -> list[str]:
    """Most wanted first."""
    chance = random.Random(1)
    return [
        f"/site/{n}.css" if chance.random() < SHARE_WITH_VARY else f"/site/{n}.jpg" for n in range(OBJECTS)
    ]


PATHS = _paths()
_ZIPF = list(accumulate(1 / rank for rank in range(1, OBJECTS + 1)))


@contextlib.contextmanager
def origin(folder: Path) -> Iterator[Server]:
    """Stylesheets come in gzip with `Vary`. `/new/` has any number of cacheable pages, and `/me/` of private ones."""
    chance = random.Random(2)
    (folder / "site").mkdir()
    for path in PATHS:
        body = chance.randbytes(int(math.exp(chance.uniform(math.log(SMALLEST), math.log(LARGEST)))))
        if path.endswith(".css"):
            (folder / f"{path[1:]}.gz").write_bytes(gzip.compress(body))
        (folder / path[1:]).write_bytes(body)
    (folder / "page").write_bytes(chance.randbytes(PAGE_BYTES))
    (folder / "site/film").write_bytes(chance.randbytes(FILM_BYTES))
    port = free_port()
    http = f"""
        sendfile on; tcp_nopush on; default_type image/jpeg; types {{ text/css css; }}
        server {{
            listen 127.0.0.1:{port} backlog=4096; root {folder};
            location /site/ {{ add_header Cache-Control max-age=86400; }}
            location ~ \\.css$ {{ add_header Cache-Control max-age=86400; gzip_static on; gzip_vary on; gzip_proxied any; }}
            location /new/ {{ add_header Cache-Control max-age=86400; try_files /page =404; }}
            location /me/ {{ add_header Cache-Control private; try_files /page =404; }}
        }}"""
    with servers.bare_nginx("origin", folder, LOAD_CORE, port, http) as server:
        yield server


def wanted(count: int, misses: float = 0, private: float = 0) -> list[str]:
    """Paths by Zipf's law. One that ends in a slash is to get a number that has not been asked for before."""
    chance = random.Random(3)
    kinds = chance.choices(["/new/", "/me/", ""], [misses, private, 1 - misses - private], k=count)
    return [kind or chance.choices(PATHS, cum_weights=_ZIPF)[0] for kind in kinds]


def visitors(folder: Path, paths: list[str], extra: str = '""') -> Path:
    """A wrk script that goes round `paths`, with a new cookie and referrer each time.

    `extra` is a Lua expression for further header lines, in `n`, which counts requests, and `path`.
    """
    block = "".join(f"{name}: {value}\r\n" for name, value in BROWSER_HEADERS.items() if name != "Referer")
    script = folder / "visitors.lua"
    script.write_text(f"""
        local n, block, paths = 0, {json.dumps(block)}, {{{",".join(map(json.dumps, paths))}}}
        function init(args) n = tonumber(args[1]) end
        function request()
            n = n + 1
            local path = paths[n % #paths + 1]
            if path:byte(-1) == 47 then path = path .. n end
            return "GET " .. path .. " HTTP/1.1\\r\\nHost: {SITE}\\r\\n" .. block
                .. "Cookie: _ga=GA1.2.1874513." .. n .. "; session=3f9a1c77e0b24d58a6c1" .. n
                .. "\\r\\nReferer: https://{SITE}/articles/" .. n .. "\\r\\n" .. {extra} .. "\\r\\n"
        end""")
    return script


def etags(folder: Path) -> str:
    """A Lua table of the ETag that the origin gives each path: nginx makes it of the file's time and size."""
    files = {path: (folder / (path[1:] + ".gz" * path.endswith(".css"))).stat() for path in PATHS}
    tags = {path: f'"{int(file.st_mtime):x}-{file.st_size:x}"' for path, file in files.items()}
    return "{" + ",".join(f"[{json.dumps(path)}]={json.dumps(tag)}" for path, tag in tags.items()) + "}"
