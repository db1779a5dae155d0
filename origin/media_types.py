"""Media types by file extension, the same on every machine."""

import mimetypes
from pathlib import PurePosixPath

HTML = "text/html"
CSS = "text/css"

# Python's built-in table, without the machine's mime.types, and what the web has added or changed since.
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    f".{extension}": media_type
    for media_type, extensions in {
        "application/atom+xml": "atom",
        "application/dash+xml": "mpd",
        "application/epub+zip": "epub",
        "application/gzip": "gz tgz",
        "application/json": "json map",
        "application/ld+json": "jsonld",
        "application/manifest+json": "webmanifest",
        "application/rss+xml": "rss",
        "application/vnd.apple.mpegurl": "m3u8",
        "application/vnd.debian.binary-package": "deb",
        "application/vnd.ms-fontobject": "eot",
        "application/wasm": "wasm",
        "application/x-bzip2": "bz2",
        "application/x-xz": "xz",
        "application/xhtml+xml": "xhtml",
        "application/xml": "xml",
        "application/zstd": "zst",
        "audio/flac": "flac",
        "audio/mp4": "m4a",
        "audio/ogg": "oga ogg opus",
        "audio/wav": "wav",
        "font/otf": "otf",
        "font/ttf": "ttf",
        "font/woff": "woff",
        "font/woff2": "woff2",
        "image/apng": "apng",
        "image/avif": "avif",
        "image/jxl": "jxl",
        "image/webp": "webp",
        "image/x-icon": "ico",
        "model/gltf+json": "gltf",
        "model/gltf-binary": "glb",
        "text/calendar": "ics",
        "text/javascript": "js mjs cjs",
        "text/markdown": "md",
        "text/vtt": "vtt",
        "video/iso.segment": "m4s",
        "video/mp2t": "ts",
        "video/mp4": "mp4 m4v",
        "video/ogg": "ogv",
        "video/x-matroska": "mkv",
    }.items()
    for extension in extensions.split()
}


def media_type_of(name: str) -> str:
    """No charset is added: it would override the file's own declaration."""
    return _TYPES.get(PurePosixPath(name).suffix.lower(), "application/octet-stream")
