"""hls.js plays a title from one signed playlist, by the recipe in docs/signed-urls.md."""

import shlex
import shutil

import pytest

from tests.apps.support.front import behind_up
from tests.apps.support.javascript import built
from tests.apps.support.programs import output_of
from tests.support import need_program

CONFIG = """
[sites."video.localhost"]
origin = "public"
signing_key = "a key that only tests know"
rules = [{ path = "/paid/*", signed = true }]
"""
PLAY = """url => new Promise((done, failed) => {
    const video = document.querySelector("video"), player = new Hls();
    player.on(Hls.Events.ERROR, (_, error) => error.fatal && failed(error.details));
    video.onended = () => done(video.currentTime);
    player.loadSource(url);
    player.attachMedia(video);
    video.playbackRate = 4;
    video.play();
})"""


@pytest.fixture(scope="module")
def site(mode, tmp_path_factory):
    if mode == "direct":
        pytest.skip("edges check the signatures")
    home = tmp_path_factory.mktemp("video")
    shutil.copytree(built("player") / "public", home / "public")
    (film := home / "public/paid/film").mkdir(parents=True)
    words = "-v error -f lavfi -i testsrc=d=6:s=160x120:r=10 -pix_fmt yuv420p -c:v libx264 -g 10 -b:v 200k"
    words += " -hls_time 2 -hls_playlist_type vod -master_pl_name index.m3u8 low.m3u8"
    output_of(need_program("ffmpeg"), *shlex.split(words), cwd=film)
    (home / "edgeward.toml").write_text(CONFIG)
    with behind_up(mode, home / "edgeward.toml") as site:
        yield site


def test_a_signed_playlist_plays_to_its_end(site, visitor):
    visitor.open("/")
    signed = site.network.run("sign", f"{site.url}/paid/film/index.m3u8").stdout.strip()
    assert visitor.page.evaluate(PLAY, signed) > 5.9


def test_its_segments_are_closed_to_others(stranger):
    stranger.open("/")
    assert "needs a signature" in stranger.fetch("/paid/film/low0.ts", status=403)
