from edgeward.options import MemberConfig, MemberName


def controller(config: MemberConfig, name: MemberName = None) -> None:
    """Run the controller, which serves the dashboard and the API."""
    from controller.server import run
    from edgeward import logs
    from edgeward.members import load_member

    logs.configure()
    run(*load_member(config, "controllers", name))
