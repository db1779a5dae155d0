"""The experiments of the paper's section IV, and MaxBitRate's convergence."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from statistics import mean, median

from loadgen.charts import Chart, Points
from loadgen.page import Table
from loadgen.simulation.winners import Model, Run, go_with_the_winner, max_bit_rate

WINDOWS = (1, 2, 4, 6, 8, 11, 14, 17, 20)
SPREADS = (1, 2, 3, 4, 5, 6)
USERS_A_SERVER = (1, 2, 5, 10, 20, 40, 100)
MEAN_SPREADS = (1.0, 1.2, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2.0)
ALPHAS = (0, 0.65, 1.0, 1.5)
STEADY_TIME = 200


def _averaged(curves: Sequence[Sequence[float]], scale: float = 100) -> Points:
    """A curve that has ended keeps its last value."""
    steps = range(max(map(len, curves)))
    return [(step, scale * mean(curve[min(step, len(curve) - 1)] for curve in curves)) for step in steps]


class Experiments:
    """Simulates server selection over ranges of its parameters, and charts the results."""

    def __init__(self, base: Model, runs: int, seed: int) -> None:
        self._base, self._seeds = base, range(seed, seed + runs)
        self._runs = cache(self._run)

    def _run(self, model: Model, to_the_limit: bool = False) -> list[Run]:
        # Long runs average over many users already, and cost ten times as much.
        seeds = self._seeds[: -(-len(self._seeds) // 5)] if to_the_limit else self._seeds
        return [go_with_the_winner(model, seed, to_the_limit) for seed in seeds]

    def all(self) -> list[Callable[[], Iterable[Chart]]]:
        return [
            self.undecided,
            self.by_window,
            self.by_spread,
            self.by_server_size,
            self.by_mean_spread,
            self.by_alpha,
            self.video,
        ]

    def _sweep(self, what: str, label: str, series: dict[str, list[tuple[float, Model]]]) -> Iterable[Chart]:
        def time(model: Model) -> float | None:
            times = [run.converged_at or 0 for run in self._runs(model) if run.optimal]
            return median(times) if times else None

        def failures(model: Model) -> float:
            return 100 * mean(not run.optimal for run in self._runs(model))

        for title, unit, measure in (
            ("Convergence time", "median time, of optimal runs", time),
            ("Failure rate", "% of runs", failures),
        ):
            curves = {name: [(x, measure(model)) for x, model in models] for name, models in series.items()}
            yield Chart(f"{title} against {what}", label, unit, curves)

    def undecided(self) -> Iterable[Chart]:
        settings = {
            f"τ {window}, {size} a server": (window, size) for window in (10, 20) for size in (1, 5, 20)
        }
        curves = {
            name: _averaged(
                [run.undecided for run in self._runs(replace(self._base, window=window, users_a_server=size))]
            )[:80]
            for name, (window, size) in settings.items()
        }
        yield Chart("Undecided users over time", "time", "% of users", curves)

    def by_window(self) -> Iterable[Chart]:
        series = {
            f"{size} a server": [
                (float(w), replace(self._base, window=w, users_a_server=size)) for w in WINDOWS
            ]
            for size in (1, 20)
        }
        return self._sweep("the window", "τ", series)

    def by_spread(self) -> Iterable[Chart]:
        return self._sweep("the spread", "σ", {"τ 20": [(s, replace(self._base, spread=s)) for s in SPREADS]})

    def by_server_size(self) -> Iterable[Chart]:
        sizes = [(float(size), replace(self._base, users_a_server=size)) for size in USERS_A_SERVER]
        return self._sweep("the size of servers", "users a server", {"τ 20": sizes})

    def by_mean_spread(self) -> Iterable[Chart]:
        runs = {
            s: self._runs(replace(self._base, spread=s, window=10, limit=STEADY_TIME), True)
            for s in MEAN_SPREADS
        }
        ranks = {"minimum": 0, "1st percentile": 0.01, "5th percentile": 0.05, "median": 0.5}
        curves = {
            name: [
                (s, 100 * mean(run.hit_rates[int(rank * self._base.users)] for run in each))
                for s, each in runs.items()
            ]
            for name, rank in ranks.items()
        }
        yield Chart("Users' hit rates against the mean spread", "mean σ", "% hits", curves)

    def by_alpha(self) -> Iterable[Chart]:
        curves = {
            f"α {alpha}": _averaged(
                [run.minmax for run in self._runs(replace(self._base, alpha=alpha, limit=100), True)]
            )
            for alpha in ALPHAS
        }
        yield Chart("The worst user's hit rate over time", "time", "% hits", curves)

    def video(self) -> Iterable[Chart]:
        curves = {
            f"κ {capacity}": _averaged(
                [max_bit_rate(replace(self._base, load=1 / capacity), seed) for seed in self._seeds]
            )
            for capacity in (2, 3, 4)
        }
        yield Chart("MaxBitRate: users without the whole rate", "step", "% of users", curves)


def as_table(chart: Chart) -> Table:
    """A long curve is shown at a dozen of its points."""
    values = {name: dict(points) for name, points in chart.series.items()}
    places = sorted({x for points in values.values() for x in points})
    rows = [
        [f"{x:g}", *("-" if (y := points.get(x)) is None else f"{y:.1f}" for points in values.values())]
        for x in places[:: max(1, len(places) // 10)]
    ]
    return Table(f"{chart.title} ({chart.y_label})", [chart.x_label, *values], rows)
