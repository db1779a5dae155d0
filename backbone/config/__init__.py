"""The network's one TOML file: `model` declares each key, and `loading` reads and explains mistakes."""

from backbone.config.loading import ConfigError, dump_config, load_config, parse_config
from backbone.config.model import Config, Edge, Listener, Site

__all__ = ["Config", "ConfigError", "Edge", "Listener", "Site", "dump_config", "load_config", "parse_config"]
