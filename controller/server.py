from backbone.asgi import serve_asgi
from backbone.config import Config
from controller.app import create_app


def run(config: Config, name: str) -> None:
    """Serves until SIGINT or SIGTERM."""
    serve_asgi(create_app(config, name), config.controllers[name].bind_address, config.limits)
