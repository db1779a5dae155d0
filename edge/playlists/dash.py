"""MPDs: segment lists, timelines, and numbered templates of a known length."""

import math
import re
from collections.abc import Iterator
from itertools import count
from urllib.parse import urljoin
from xml.etree.ElementTree import Element, ParseError, fromstring

_DURATION = re.compile(r"P(?:0Y)?(?:0M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_PLACEHOLDER = re.compile(r"\$(RepresentationID|Number|Time|Bandwidth|)(?:%0(\d\d?)d)?\$")


def tracks(text: str, url: str) -> Iterator[Iterator[str]]:
    if "<!DOCTYPE" in text:  # No MPD has one, and its entities could be made to explode.
        return
    try:
        root = fromstring(text)
    except ParseError:
        return
    periods = root.findall("{*}Period")
    for period in periods:
        whole = root.get("mediaPresentationDuration") if len(periods) == 1 else None
        # What a live stream has not listed may not exist yet, and asking early could get a 404 cached.
        seconds = 0 if root.get("type") == "dynamic" else _seconds(period.get("duration") or whole or "")
        for group in period.findall("{*}AdaptationSet"):
            for representation in group.findall("{*}Representation"):
                yield _segments([root, period, group, representation], url, seconds)


def _seconds(duration: str) -> float:
    match = _DURATION.fullmatch(duration)
    parts = match.groups() if match else ()
    return sum(float(part or 0) * unit for part, unit in zip(parts, (86400, 3600, 60, 1), strict=False))


def _segments(levels: list[Element], url: str, seconds: float) -> Iterator[str]:
    """Each level, from the MPD down to the representation, inherits from those above it."""
    template: dict[str, str] = {}
    timeline: list[Element] = []
    listed: list[Element] = []
    for level in levels:
        url = urljoin(url, level.findtext("{*}BaseURL", "").strip())
        for found in level.findall("{*}SegmentTemplate"):
            template |= found.attrib
        timeline = level.findall("{*}SegmentTemplate/{*}SegmentTimeline/{*}S") or timeline
        listed = level.findall("{*}SegmentList/{*}SegmentURL") or listed
    if "media" not in template:
        yield from (urljoin(url, segment.get("media", "")) for segment in listed)
        return
    values = {
        "": "$",
        "RepresentationID": levels[-1].get("id", ""),
        "Bandwidth": levels[-1].get("bandwidth", ""),
    }
    for number, time in zip(count(int(template.get("startNumber", 1))), _times(template, timeline, seconds)):
        values.update(Number=str(number), Time=str(time))
        yield urljoin(url, _PLACEHOLDER.sub(lambda m: values[m[1]].zfill(int(m[2] or 0)), template["media"]))


def _times(template: dict[str, str], timeline: list[Element], seconds: float) -> Iterator[int]:
    if not timeline and (step := int(template.get("duration", 0))) > 0:
        yield from range(0, math.ceil(seconds * int(template.get("timescale", 1))), step)
    time = 0
    for run in timeline:
        time = int(run.get("t", time))
        for _ in range(1 + max(0, int(run.get("r", 0)))):
            yield time
            time += int(run.get("d", 0))
