from typing import Annotated

from typer import Argument, Option

from backbone.errors import EdgewardError
from edgeward.options import NetworkConfig

_LONGEST_SECONDS = 100 * 365 * 86400


def sign(
    urls: Annotated[list[str], Argument(metavar="URL...", help="On the site's own or a serial hostname.")],
    expires: Annotated[
        str, Option(metavar="TIME", help="How long it stays valid, such as 10m or 7d.")
    ] = "1h",
    config: NetworkConfig = None,
) -> None:
    """Print a signed URL that expires, for a path under a rule with `signed`."""
    import math
    import sys
    import time

    from backbone.units import parse_duration
    from backbone.urls import signing
    from backbone.urls.locations import Locator, shown
    from backbone.urls.rules import SiteRules
    from edgeward.running import find_config

    try:
        seconds = parse_duration(expires)
    except ValueError as error:
        raise EdgewardError(f"--expires: {error}") from None
    if not 1 <= seconds <= _LONGEST_SECONDS:
        raise EdgewardError("--expires: give a time from 1s to 100y")
    network, signed = find_config(config), []
    locator = Locator(network)
    for url in urls:
        place = locator.locate(url)
        site = network.sites[place.site]
        if site.signing_key is None:
            raise EdgewardError(f'{place.site} has no key; add signing_key = {{ env = "NAME" }} to the site')
        if not SiteRules(site).policy(place.target).signed:
            print(
                f"edgeward: no rule with `signed` covers {shown(url)}, so anyone can get it", file=sys.stderr
            )
        until = math.ceil(time.time() + seconds)
        target = signing.sign(site.signing_key, place.site, signing.unsigned(place.target), until)
        signed.append(place.base + target.decode() + "".join(url.strip().partition("#")[1:]))
    print("\n".join(signed))
