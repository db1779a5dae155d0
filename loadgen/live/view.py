"""The figures of a run so far, on a terminal."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from loadgen.live.results import Results

_BARS = "▁▂▃▄▅▆▇█"
_SECONDS_SHOWN = 40


def _line(label: str, values: list[float | None], form: str) -> Text:
    highest = max((value or 0 for value in values), default=0) or 1
    bars = "".join(" " if value is None else _BARS[round(7 * value / highest)] for value in values)
    latest = "" if not values or values[-1] is None else form.format(values[-1])
    return Text.assemble(
        (f"{label:<10}", "dim"), f"{latest:>12}  ", (bars, "red" if label == "errors" else "cyan")
    )


@contextlib.contextmanager
def live_view(title: str, seconds: float) -> Iterator[Callable[[Results, float], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda results, elapsed: None
        return
    # No thread of its own: the load's processes are forked while it shows.
    with Live(Text(title), console=console, transient=True, auto_refresh=False) as live:

        def show(results: Results, elapsed: float) -> None:
            rows = results.timeline[-_SECONDS_SHOWN:]
            lines = [
                _line(label, [row[key] for row in rows], form)
                for label, key, form in (
                    ("rate", "requests", "{:,}/s"),
                    ("median", "p50", "{:,.1f} ms"),
                    ("p99", "p99", "{:,.1f} ms"),
                    ("hit ratio", "hit_ratio", "{:.1%}"),
                    ("errors", "errors", "{:,}/s"),
                )
            ]
            heading = Text(f"{title}  {min(elapsed, seconds):.0f} of {seconds:g} s; Ctrl-C stops and reports")
            live.update(
                Group(heading, *lines, ProgressBar(seconds, min(elapsed, seconds), width=64)), refresh=True
            )

        live.refresh()
        yield show
