from edgeward.options import MemberConfig, MemberName


def origin(config: MemberConfig, name: MemberName = None) -> None:
    """Serve one site's folder or app, with its pages rewritten to use the edges."""
    from edgeward import logs
    from edgeward.members import load_member

    network, site = load_member(config, "sites", name)
    logs.configure()

    from origin.server import run

    run(network, site)
