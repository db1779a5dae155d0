"""A video's manifests and segments count as one title."""

import re

_PART_OF_A_VIDEO = re.compile(
    r"\.(?:m3u8|mpd|ts|m4s|cmf[vat]|aac)$|/(?:init|seg|chunk|frag)[\w-]*\.(?:mp4|m4[av]|webm)$"
)
_RENDITION = re.compile(
    r"(?:/(?:\d{3,4}p\d*|\d+x\d+|\d+k(?:bps)?|(?:video|audio|stream)[_-]?\d{0,2}|[va]\d|hls|dash))+$"
)


def title_of(target: str) -> str:
    """For a video, its folder and `/*`, above any folders of renditions. For all else, the target itself."""
    path = target.partition("?")[0]
    if not _PART_OF_A_VIDEO.search(path) or "/" not in path:
        return target
    return _RENDITION.sub("", path.rpartition("/")[0]) + "/*"
