from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from backbone.errors import EdgewardError
from edgeward.history_options import Columns, DayFirst, read_history
from edgeward.options import AsJson, ReportFile, open_report

if TYPE_CHECKING:
    from controller.histories.history import History
    from loadgen.charts import Chart
    from loadgen.page import Table

    Study = tuple[str, dict[str, Any], list[Table], list[Chart]]

_LOG, _PAPER = "With a history", "Without one"


def simulate(
    history: Annotated[Path | None, Argument(help="An access log or history, to plan capacity from.")] = None,
    memory: Annotated[
        list[str] | None, Option(metavar="SIZE", help="For each edge; repeat it.", rich_help_panel=_LOG)
    ] = None,
    edges: Annotated[
        list[int] | None, Option(min=1, max=200, help="In each cluster; repeat it.", rich_help_panel=_LOG)
    ] = None,
    prefetch: Annotated[
        bool, Option(help="Also try each case with prefetching.", rich_help_panel=_LOG)
    ] = True,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Map clients to this config's clusters.", rich_help_panel=_LOG),
    ] = None,
    columns: Columns = None,
    day_first: DayFirst = None,
    users: Annotated[int, Option(min=10, max=100_000, rich_help_panel=_PAPER)] = 1000,
    contents: Annotated[int, Option(min=1, max=10**6, rich_help_panel=_PAPER)] = 1000,
    runs: Annotated[int, Option(min=1, max=1000, help="For each point.", rich_help_panel=_PAPER)] = 5,
    seed: Annotated[int, Option(rich_help_panel=_PAPER)] = 0,
    report: ReportFile = None,
    as_json: AsJson = False,
) -> None:
    """Study a network offline: plan capacity from a log, or run the Go-With-The-Winner paper's experiments."""
    import json

    from loadgen.page import render

    if history is None and (memory or edges or config):
        raise EdgewardError("--memory, --edges and --config need a history to replay")
    with open_report(report) as write_report:
        if history is None:
            title, (about, found, tables, charts) = (
                "Client-side server selection",
                _paper(users, contents, runs, seed),
            )
            parts: list[Table | Chart] = [*charts]
        else:
            events = read_history(history, columns, day_first)
            title, (about, found, tables, charts) = (
                "Capacity",
                _capacity(events, memory or [], edges or [], prefetch, config),
            )
            parts = [*charts, *tables]
        write_report(lambda: render(title, about, parts))
    print(json.dumps(found) if as_json else "\n\n".join([about, *(table.as_text() for table in tables)]))


def _paper(users: int, contents: int, runs: int, seed: int) -> "Study":
    from edgeward.progress import progress_bar
    from loadgen.simulation.experiments import Experiments, as_table
    from loadgen.simulation.winners import Model

    experiments, charts = Experiments(Model(users, contents), runs, seed).all(), []
    with progress_bar("Simulating") as show:
        for number, experiment in enumerate(experiments):
            show(number / len(experiments), experiment.__name__.replace("_", " "))
            charts += list(experiment())
    about = f"{users:,} users and {contents:,} contents, {runs} runs a point. Unless varied: α 0.65, κ 2, σ 2, τ 20."
    return about, {chart.title: chart.series for chart in charts}, list(map(as_table, charts)), charts


def _capacity(
    history: "History", memory: list[str], edges: list[int], prefetch: bool, config: Path | None
) -> "Study":
    from backbone.config import load_config
    from backbone.naming.names import DEFAULT_SERIALS
    from backbone.units import format_size, parse_size
    from edgeward.progress import progress_bar
    from loadgen.simulation import capacity
    from loadgen.simulation.caches import UNKNOWN_SIZE, Trace

    try:
        memories = [max(1, parse_size(text)) for text in memory]
    except ValueError as error:
        raise EdgewardError(f"--memory: {error}") from None
    trace = Trace.of(history, "example.com", DEFAULT_SERIALS)
    if config is not None:
        network = load_config(config)
        site, settings = next(iter(network.sites.items()))
        trace = Trace.of(history, site, settings.serials, capacity.mapped_clusters(history, network, site))
    with progress_bar("Replaying") as show:
        found = capacity.study(trace, memories, edges, prefetch, lambda done: show(done, ""))
    about = f"{found['requests']:,} requests for {found['objects']:,} objects"
    about += f", which take {format_size(found['distinct_bytes'])}."
    if not history.sizes.any():
        about += f" The history has no sizes, so each object is taken as {format_size(UNKNOWN_SIZE)}."
    return about, found, capacity.tables(found), capacity.charts(found)
