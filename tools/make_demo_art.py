"""Draws the demo site's font and pictures.

pip install fonttools brotli shapely
python tools/make_demo_art.py
"""

import math
import random
from pathlib import Path

from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from shapely import LineString, Point, unary_union
from shapely.geometry.polygon import orient

DEMO = Path(__file__).parent.parent / "origin" / "demo"
PEN, SIDE = 50, 30
LOW, MID, HIGH, TOP, TAIL = 45, 260, 475, 700, -170


def arc(x, y, radius, start, end, tall=None):
    steps = max(2, abs(end - start) // 5)
    angles = (math.radians(start + (end - start) * step / steps) for step in range(steps + 1))
    return [(x + radius * math.cos(angle), y + (tall or radius) * math.sin(angle)) for angle in angles]


def stem(x, low=LOW, high=HIGH):
    return [(x, low), (x, high)]


def hump(x, radius):
    return [*arc(x + radius, HIGH - radius, radius, 180, 0), (x + 2 * radius, LOW)]


def turned(strokes, height):
    return [[(-x, height - y) for x, y in stroke] for stroke in strokes]


BOWL = arc(215, MID, 215, 0, 360)
SIX = [arc(190, 235, 190, 0, 360), [(28, 334), (255, TOP)]]
# Each glyph is the path of a round pen; a single point is a dot.
GLYPHS = {
    "a": [BOWL, stem(430)],
    "b": [BOWL, stem(0, high=TOP)],
    "c": [arc(215, MID, 215, 48, 312)],
    "d": [BOWL, stem(430, high=TOP)],
    "e": [[(5, MID), *arc(215, MID, 215, 0, 318)]],
    "f": [[(80, LOW), *arc(220, 560, 140, 180, 80)], [(0, 460), (230, 460)]],
    "g": [BOWL, [(430, HIGH), *arc(225, 10, 205, 0, -145, 190)]],
    "h": [stem(0, high=TOP), hump(0, 180)],
    "i": [stem(0), [(0, 665)]],
    "j": [[(100, HIGH), *arc(-10, -60, 110, 0, -85)], [(100, 665)]],
    "k": [stem(0, high=TOP), [(290, HIGH), (0, 210)], [(110, 300), (310, LOW)]],
    "l": [stem(0, high=TOP)],
    "m": [stem(0), hump(0, 150), hump(300, 150)],
    "n": [stem(0), hump(0, 180)],
    "o": [BOWL],
    "p": [BOWL, stem(0, TAIL)],
    "q": [BOWL, stem(430, TAIL)],
    "r": [stem(0), arc(190, 285, 190, 180, 78)],
    "s": [arc(150, 368, 138, 30, 262, 107) + arc(150, 153, 148, 82, -152, 108)],
    "t": [[(80, 630), *arc(210, 175, 130, 180, 285)], [(0, 460), (235, 460)]],
    "u": turned([stem(0), hump(0, 180)], LOW + HIGH),
    "v": [[(0, HIGH), (185, LOW), (370, HIGH)]],
    "w": [[(0, HIGH), (145, LOW), (300, 430), (455, LOW), (600, HIGH)]],
    "x": [[(0, HIGH), (340, LOW)], [(0, LOW), (340, HIGH)]],
    "y": [[(0, HIGH), (190, 60)], [(375, HIGH), (90, TAIL)]],
    "z": [[(10, HIGH), (330, HIGH), (0, LOW), (335, LOW)]],
    "0": [arc(200, 372, 200, 0, 360, 328)],
    "1": [[(0, 590), (160, TOP), (160, LOW)]],
    "2": [[*arc(185, 520, 180, 165, -38), (0, LOW), (375, LOW)]],
    "3": [arc(175, 548, 155, 155, -90, 152), arc(175, 220, 185, 90, -155, 175)],
    "4": [[(320, LOW), (320, TOP), (0, 220), (420, 220)]],
    "5": [[(340, TOP), (70, TOP), *arc(170, 250, 205, 128, -145)]],
    "6": SIX,
    "7": [[(0, TOP), (370, TOP), (110, LOW)]],
    "8": [arc(185, 550, 150, 0, 360), arc(185, 222, 180, 0, 360)],
    "9": turned(SIX, LOW + TOP),
    ".": [[(0, 55)]],
    ",": [[(35, 65), (0, -70)]],
    "-": [[(0, 280), (190, 280)]],
    " ": [],
}


def outline(strokes):
    """A TrueType glyph, its advance and its left bearing."""
    pen = TTGlyphPen(None)
    if not strokes:
        return pen.glyph(), 240, 0
    ink = unary_union(
        [LineString(path).buffer(PEN) if path[1:] else Point(path[0]).buffer(PEN * 1.25) for path in strokes]
    ).simplify(0.5)
    left, _, right, _ = ink.bounds
    for shape in getattr(ink, "geoms", [ink]):
        shape = orient(shape, -1)
        for ring in (shape.exterior, *shape.interiors):
            first, *rest = [(round(x - left + SIDE), round(y)) for x, y in ring.coords[:-1]]
            pen.moveTo(first)
            for point in rest:
                pen.lineTo(point)
            pen.closePath()
    return pen.glyph(), round(right - left + 2 * SIDE), SIDE


def make_font():
    names = {ord(letter): f"uni{ord(letter):04X}" for letter in GLYPHS}
    drawn = {".notdef": outline([])} | {names[ord(letter)]: outline(g) for letter, g in GLYPHS.items()}
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(drawn))
    builder.setupCharacterMap(names)
    builder.setupGlyf({name: glyph for name, (glyph, _, _) in drawn.items()})
    builder.setupHorizontalMetrics({name: (width, left) for name, (_, width, left) in drawn.items()})
    builder.setupHorizontalHeader(ascent=850, descent=-280)
    builder.setupNameTable({"familyName": "Edgeward Round", "styleName": "Regular"})
    builder.setupOS2(sTypoAscender=850, sTypoDescender=-280, usWinAscent=850, usWinDescent=280, fsType=0)
    builder.setupPost()
    builder.font.flavor = "woff2"
    builder.save(DEMO / "fonts" / "edgeward-round.woff2")


def landscape(name, size, sky, sun, sun_at, ridges, roughness):
    """Ridges that fade into the sky, the far ones first."""
    width, height = size
    chance = random.Random(name.partition("-")[0])
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}">',
        f'<linearGradient id="sky" x2="0" y2=".7"><stop stop-color="{sky[0]}"/>'
        f'<stop offset="1" stop-color="{sky[1]}"/></linearGradient>',
        f'<rect width="{width}" height="{height}" fill="url(#sky)"/>',
    ]
    for scale, opacity in ((2.3, 0.12), (1.6, 0.2), (1, 1)):
        parts.append(
            f'<circle cx="{width * sun_at:.0f}" cy="{height * 0.38:.0f}" r="{height * 0.11 * scale:.0f}" '
            f'fill="{sun}" opacity="{opacity}"/>'
        )
    for depth, colour in enumerate(ridges):
        waves = [(chance.uniform(4, 7) * 2**n, chance.uniform(0, 7), 0.055 * roughness**n) for n in range(4)]
        level = 0.52 + 0.4 * depth / len(ridges)
        points = " ".join(
            f"{x},{height * (level + sum(a * math.sin(f * x / width + p) for f, p, a in waves)):.1f}"
            for x in range(0, width + 1, width // 160)
        )
        parts.append(f'<polygon points="0,{height} {points} {width},{height}" fill="{colour}"/>')
    (DEMO / "img" / f"{name}.svg").write_text("\n".join([*parts, "</svg>\n"]))


def make_pictures():
    wide, card = (960, 720), (480, 320)
    day = ("#ffd9a8", "#ff9f7e"), "#fff8e7", 0.66, ("#e8837c", "#b9607f", "#754a7c", "#3b3566", "#1f2347")
    night = ("#0d1533", "#3d4a8f"), "#f4f1de", 0.66, ("#46529b", "#343f80", "#252e63", "#182048", "#0e1430")
    landscape("ridge-day", wide, *day, 0.5)
    landscape("ridge-night", wide, *night, 0.5)
    sea = ("#9fdcf0", "#f2fbf4"), "#ffffff", 0.3, ("#7ccfd0", "#3fadbd", "#1f84a3", "#155e82")
    landscape("sea", card, *sea, 0.15)
    dunes = ("#f7b267", "#fde9c4"), "#fffdf5", 0.72, ("#f3b977", "#e8975a", "#d1703f", "#a54a2e")
    landscape("dunes", card, *dunes, 0.28)
    landscape("dunes-2x", (960, 640), *dunes, 0.28)
    hills = ("#bfe3c9", "#f6f5d5"), "#fffef2", 0.45, ("#9cc9a0", "#66a984", "#3b836b", "#1e5a50")
    landscape("hills", card, *hills, 0.45)


if __name__ == "__main__":
    make_font()
    make_pictures()
