"""Line charts as inline SVG, coloured by the page's style."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

Points = Sequence[tuple[float, float | None]]

COLOURS = 8
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 520, 280, 56, 22, 12, 44


@dataclass(frozen=True)
class Chart:
    """The labels and the series of one line chart."""

    title: str
    x_label: str
    y_label: str
    series: Mapping[str, Points]
    # For an axis that is not a plain number: where its marks are, and their text.
    x_ticks: Mapping[float, str] | None = None
    note: str = ""


def ticks(low: float, high: float) -> list[float]:
    """Round numbers that cover the range."""
    span = high - low or abs(high) or 1
    magnitude = 10 ** math.floor(math.log10(span / 5))
    step = next(magnitude * factor for factor in (1, 2, 5, 10) if magnitude * factor >= span / 5)
    first = math.floor(low / step + 1e-9)
    return [round(n * step, 10) for n in range(first, max(first + 1, math.ceil(high / step - 1e-9)) + 1)]


def _number(value: float) -> str:
    return f"{value / 1000:g}k" if value >= 10_000 else f"{value:g}"


def draw(chart: Chart) -> str:
    series = {name: [(x, y) for x, y in points if y is not None] for name, points in chart.series.items()}
    if not (everything := [point for points in series.values() for point in points]):
        return ""
    xs, ys = zip(*everything, strict=True)
    x_marks = chart.x_ticks or {x: _number(x) for x in ticks(min(xs), max(xs))}
    y_marks, left, right = ticks(0, max(ys)), min(*x_marks, *xs), max(*x_marks, *xs)

    def across(x: float) -> float:
        return _LEFT + (x - left) / (right - left or 1) * (_WIDTH - _LEFT - _RIGHT)

    def down(y: float) -> float:
        return _HEIGHT - _BOTTOM - y / y_marks[-1] * (_HEIGHT - _TOP - _BOTTOM)

    parts = [
        f'<path class="grid" d="M{_LEFT} {down(y):.1f}H{_WIDTH - _RIGHT}"/>'
        f'<text x="{_LEFT - 8}" y="{down(y) + 4:.1f}" text-anchor="end">{_number(y)}</text>'
        for y in y_marks
    ]
    parts += [
        f'<text x="{across(x):.1f}" y="{_HEIGHT - _BOTTOM + 18}">{escape(text)}</text>'
        for x, text in x_marks.items()
    ]
    parts.append(f'<text x="{(_WIDTH + _LEFT) / 2}" y="{_HEIGHT - 4}">{escape(chart.x_label)}</text>')
    parts.append(
        f'<text transform="translate(12 {(_HEIGHT - _BOTTOM) / 2}) rotate(-90)">{escape(chart.y_label)}</text>'
    )
    legend = []
    for number, (name, points) in enumerate(series.items()):
        places = [(f"{across(x):.1f}", f"{down(y):.1f}") for x, y in points]
        dots = "".join(f'<circle cx="{x}" cy="{y}" r="2.5"/>' for x, y in places) if len(places) <= 25 else ""
        parts.append(
            f'<g class="c{number % COLOURS}"><polyline points="{" ".join(map(",".join, places))}"/>{dots}</g>'
        )
        legend.append(f'<span><i class="c{number % COLOURS}"></i>{escape(name)}</span>')
    return (
        f"<figure><figcaption>{escape(chart.title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(chart.title)}" text-anchor="middle">'
        f'{"".join(parts)}</svg><p class="legend">{"".join(legend) if len(legend) > 1 else ""}</p>'
        f"{f'<p>{escape(chart.note)}</p>' if chart.note else ''}</figure>"
    )
