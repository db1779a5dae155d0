"""Makes a magazine's front page and its 30 objects, the same on every run."""

import gzip
import io
import random
import string
import struct
from importlib.resources import files
from pathlib import Path

from PIL import Image

# Each is named for the element that uses it.
FONTS = ("h1", "h2", "p", "figcaption")
STYLESHEETS = {"base.css": 60_000, "theme.css": 30_000, "type.css": 4_000}
SCRIPTS = {"vendor.js": 130_000, "app.js": 60_000, "menu.js": 15_000, "search.js": 15_000, "stats.js": 8_000}
IMAGES = {"hero.jpg": (1200, 500), **{f"story-{n}.jpg": (400, 260) for n in range(17)}}
OBJECTS = (*STYLESHEETS, *(f"{font}.woff2" for font in FONTS), *SCRIPTS, *IMAGES)
FONT_BYTES = 20_000


class _Author:
    """Draws on a small vocabulary, so that text compresses about as real text does."""

    def __init__(self) -> None:
        self._chance = chance = random.Random(0)
        self._words = [
            "".join(chance.choices(string.ascii_lowercase, k=chance.randint(3, 9))) for _ in range(400)
        ]

    def words(self, count: int, between: str = " ") -> str:
        return between.join(self._chance.choices(self._words, k=count))

    def stylesheet(self, size: int) -> str:
        text = ""
        while len(text) < size:
            margin, color = self._chance.randrange(32), self._chance.randrange(2**12)
            text += f".{self.words(3, '-')}{{display:flex;margin:{margin}px;color:#{color:03x}}}"
        return text

    def script(self, size: int) -> str:
        text = ""
        while len(text) < size:
            text += (
                f"function {self.words(2, '_')}(e,t){{return e.{self.words(2, '.')}(t,'{self.words(3)}')}}"
            )
        return text

    def photograph(self, width: int, height: int) -> bytes:
        coarse = width // 10, height // 10
        noise = Image.frombytes("RGB", coarse, self._chance.randbytes(3 * coarse[0] * coarse[1]))
        noise.resize((width, height), Image.Resampling.BICUBIC).save(file := io.BytesIO(), "JPEG", quality=60)
        return file.getvalue()

    def font(self) -> bytes:
        """The demo's, brought to a text font's size by a private block (WOFF 2, section 7)."""
        font = bytearray((files("origin") / "demo/fonts/edgeward-round.woff2").read_bytes())
        font += bytes(-len(font) % 4)
        struct.pack_into(">I", font, 8, FONT_BYTES)
        # Chromium refuses a font that says it is smaller once unpacked.
        struct.pack_into(">I", font, 16, 2 * FONT_BYTES)
        struct.pack_into(">II", font, 40, len(font), FONT_BYTES - len(font))
        return bytes(font) + self._chance.randbytes(FONT_BYTES - len(font))

    def page(self) -> str:
        head = [f'<link rel="stylesheet" href="/static/{name}">' for name in STYLESHEETS]
        head += [f'<script defer src="/static/{name}"></script>' for name in SCRIPTS]
        stories = [
            f'<h2>{self.words(5)}</h2><figure><img src="/static/{name}" width="{width}" height="{height}" alt="">'
            f"<figcaption>{self.words(8)}</figcaption></figure><p>{self.words(150)}</p>"
            for name, (width, height) in IMAGES.items()
        ]
        return (
            '<!doctype html><html lang="en"><head><meta charset="utf-8"><title>Front page</title>'
            f'<link rel="icon" href="data:,">{"".join(head)}</head>'
            f"<body><h1>{self.words(4)}</h1>{''.join(stories)}</body></html>"
        )


def write_site(folder: Path) -> None:
    author = _Author()
    texts = {name: author.stylesheet(size) for name, size in STYLESHEETS.items()}
    texts |= {name: author.script(size) for name, size in SCRIPTS.items()}
    texts["type.css"] += "".join(
        f'@font-face{{font-family:"{font}";src:url({font}.woff2);font-display:swap}}'
        f'{font}{{font-family:"{font}",sans-serif}}'
        for font in FONTS
    )
    objects = {name: text.encode() for name, text in texts.items()}
    objects |= {f"{name}.gz": gzip.compress(body) for name, body in objects.items()}
    objects |= {f"{font}.woff2": author.font() for font in FONTS}
    objects |= {name: author.photograph(*size) for name, size in IMAGES.items()}
    (folder / "static").mkdir(parents=True)
    for name, body in objects.items():
        (folder / "static" / name).write_bytes(body)
    (folder / "index.html").write_text(author.page())
