"""One signature for a whole HLS or DASH title."""

import asyncio
import shlex
import subprocess
import time
from urllib.parse import urljoin

import pytest

from backbone.urls.signing import sign_title
from tests.support import need_program
from tests.support.edges import SERIAL_HOST, SITE

KEY = "a key that only tests know"
PAID = {"signing_key": KEY, "rules": [{"path": "/paid/*", "signed": True}]}


def signed(target, folder=b"/paid/film/", lasts=60):
    return sign_title(KEY, SITE, target.encode(), folder, int(time.time()) + lasts).decode()


async def test_it_opens_its_folder_and_nothing_else(origin, start_edges):
    origin.serve("*")
    playlist = signed("/paid/film/hd/index.m3u8")
    segment = playlist.removesuffix("/paid/film/hd/index.m3u8")
    for edge in await start_edges(["e1", "e2"], site=PAID):
        assert (await edge.get(urljoin(playlist, "../audio/0.ts?a=1"))).status == 200
        assert (
            await edge.get(f"/{SITE}{signed('/paid/film/audio/0.ts?a=1', lasts=99)}", host=SERIAL_HOST)
        ).hit
        for target in (
            urljoin(playlist, "../../other/0.ts"),
            segment + "/paid/film/../other/0.ts",
            segment + "/paid/film/..%2fother/0.ts",
            segment + "/paid/film/..;/other/0.ts",
            segment + "/paid/film2/0.ts",
            segment + segment + "/paid/other/0.ts",
            segment.replace("depth=2", "depth=1") + "/paid/other/0.ts",
            signed("/paid/film/0.ts", lasts=-1),
        ):
            assert (await edge.get(target)).status == 403, target
    assert [seen.target for seen in origin.requests] == ["/paid/film/audio/0.ts?a=1"]


@pytest.mark.parametrize("caching", ["max-age=60", "no-store"])
@pytest.mark.parametrize(("host", "base"), [(SITE, ""), (SERIAL_HOST, f"/{SITE}")])
async def test_a_playlists_absolute_urls_get_each_viewers_own(origin, start_edge, caching, host, base):
    text = (
        '#EXTM3U\n#EXT-X-KEY:URI="{0}/paid/film/key"\n0.ts\n{0}/paid/film/1.ts\n{1}/paid/film/2.ts\n/ads/3.ts\n'
        * 9
    )
    origin.serve(
        "*",
        text.format("", f"https://{SITE}").encode(),
        {"Cache-Control": caching, "Content-Type": "text/plain"},
    )
    edge = await start_edge(site=PAID)
    for lasts in (60, 99):
        target = base + signed("/paid/film/index.m3u8", lasts=lasts)
        reply = await edge.get(target, {"Accept-Encoding": "gzip", "Range": "bytes=0-"}, host=host)
        start = target.removesuffix("/paid/film/index.m3u8")
        assert reply.body.decode() == text.format(start, start)


@pytest.mark.parametrize("manifest", ["index.m3u8", "index.mpd"])
async def test_ffmpeg_plays_it(origin, start_edge, tmp_path, manifest):
    async def ffmpeg(words):
        command = [need_program("ffmpeg"), "-v", "error", "-xerror", *shlex.split(words)]
        done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    await ffmpeg(
        "-f lavfi -i testsrc=d=6:s=160x120:r=10 -c:v libx264 -g 10 -f dash -seg_duration 2 -hls_playlist 1 "
        "-hls_master_name index.m3u8 index.mpd"
    )
    for file in tmp_path.iterdir():
        origin.serve_file(f"/paid/film/{file.name}", file.read_bytes())
    edge = await start_edge(site=PAID)
    url = f"http://127.0.0.1:{edge.port}{signed(f'/paid/film/{manifest}')}"
    played = await ffmpeg(f"-headers 'Host: {SITE}' -i {url} -f md5 -")
    assert played == await ffmpeg(f"-i {tmp_path / manifest} -f md5 -")
