from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from backbone.errors import EdgewardError
from edgeward.options import AsJson, NetworkConfig, seconds_of

INCOMPLETE_STATUS = 3
_MAX_LIST_BYTES = 16 * 2**20
_FAILURES_SHOWN = 20


def prefetch(
    urls: Annotated[
        list[str] | None, Argument(metavar="[URL]...", help="Objects, by either of their names.")
    ] = None,
    file: Annotated[
        Path | None, Option("--file", metavar="FILE", help="URLs, one a line; - is standard input.")
    ] = None,
    sitemap: Annotated[str | None, Option(metavar="FILE|URL", help="Every URL of a sitemap.")] = None,
    cluster: Annotated[list[str] | None, Option(metavar="NAME", help="Default: every cluster.")] = None,
    timeout: Annotated[str, Option(metavar="TIME", help="How long to wait for the next answer.")] = "60s",
    config: NetworkConfig = None,
    as_json: AsJson = False,
) -> None:
    """Have edges fetch objects before anyone asks for them."""
    import asyncio
    import json

    from backbone.operating.prefetch_orders import send_order
    from backbone.units import format_size
    from edgeward.progress import progress_bar
    from edgeward.running import find_config
    from edgeward.url_lists import read_sitemap, read_urls

    listed = [
        *(urls or ()),
        *(read_urls(file, _MAX_LIST_BYTES) if file else ()),
        *(read_sitemap(sitemap) if sitemap else ()),
    ]
    if not listed:
        raise EdgewardError("nothing to prefetch; give a URL, --file or --sitemap")
    network, patience = find_config(config), seconds_of("--timeout", timeout)
    with progress_bar("Prefetching") as show:
        answers = asyncio.run(
            send_order(network, listed, cluster or [], patience, lambda done, total: show(done / total, ""))
        )
    failed = [answer for answer in answers if answer.result not in ("fetched", "held")]
    if as_json:
        rows = [{"url": a.key[1:], "cluster": a.cluster, "result": a.result, "size": a.size} for a in answers]
        print(json.dumps({"complete": not failed, "objects": rows}, indent=2))
    else:
        for name in dict.fromkeys(answer.cluster for answer in answers):
            fetched, held = (
                [a.size for a in answers if (a.cluster, a.result) == (name, r)] for r in ("fetched", "held")
            )
            print(f"{name}: {len(fetched)} fetched ({format_size(sum(fetched))}), {len(held)} held already")
        for answer in failed[:_FAILURES_SHOWN]:
            print(f"  not cached in {answer.cluster}: {answer.key[1:]} ({answer.result})")
        if len(failed) > _FAILURES_SHOWN:
            print(f"  and {len(failed) - _FAILURES_SHOWN} more; --json lists all")
    if failed:
        raise Exit(INCOMPLETE_STATUS)
