"""What a site's rules need from the rest of the config."""

from collections.abc import Iterator

from backbone.config.model import Config
from backbone.config.problems import Problem


def rule_contradictions(config: Config) -> Iterator[Problem]:
    for name, site in config.sites.items():
        for index, rule in enumerate(site.rules):
            if rule.needs_country and config.mapping.database is None:
                yield Problem(
                    ("sites", name, "rules", index),
                    'countries need a MaxMind database; add [mapping] with database = "FILE"',
                )
        if site.hsts_subdomains and site.hsts is None:
            yield Problem(("sites", name, "hsts"), '`hsts_subdomains` needs it; add one such as hsts = "1y"')
