"""Manifests, read-ahead, and a real player."""

import asyncio
import shlex
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.playlists import successors
from tests.support import eventually, need_program
from tests.support.http import FRESH

HLS = b"\xef\xbb\xbf#EXTM3U\r\n#EXTINF:2,\r\nb.ts\r\n#EXTINF:2,\r\n/x/a 1.ts?t=1\r\n#EXTINF:2,\r\nhttp://ads.example/c.ts\r\n"


def mpd(inner, attributes='mediaPresentationDuration="PT5S"'):
    return (
        f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}><Period><BaseURL>d/</BaseURL>'
        f'<AdaptationSet>{inner}<Representation id="hd"/></AdaptationSet></Period></MPD>'
    ).encode()


NUMBERED = '<SegmentTemplate media="$RepresentationID$-$Number%02d$" duration="20" timescale="10"/>'
TIMED = '<SegmentTemplate media="$Time$"><SegmentTimeline><S t="5" d="3" r="1"/><S d="1"/></SegmentTimeline>'


@pytest.mark.parametrize(
    ("manifest", "expected"),
    [
        (HLS, {b"/v/b.ts": b"/x/a%201.ts?t=1"}),
        (b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\na.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nb.m3u8\n", {}),
        (mpd(NUMBERED), {b"/v/d/hd-01": b"/v/d/hd-02", b"/v/d/hd-02": b"/v/d/hd-03"}),
        (mpd(NUMBERED, 'type="dynamic" mediaPresentationDuration="PT5S"'), {}),
        (mpd(TIMED + "</SegmentTemplate>"), {b"/v/d/5": b"/v/d/8", b"/v/d/8": b"/v/d/11"}),
        (
            mpd('<SegmentList><SegmentURL media="a"/><SegmentURL media="b"/></SegmentList>'),
            {b"/v/d/a": b"/v/d/b"},
        ),
    ],
)
def test_which_segment_follows_which(manifest, expected):
    assert successors(manifest, b"example.com", b"/v/index") == expected


@given(st.sampled_from([HLS, mpd(NUMBERED), mpd(TIMED + "</SegmentTemplate>")]), st.data())
def test_a_damaged_manifest_gives_only_valid_targets(manifest, data):
    at = data.draw(st.integers(0, len(manifest)))
    damaged = (
        manifest[:at]
        + data.draw(st.binary(max_size=3) | st.sampled_from([b"//[", b"-", b"."]))
        + manifest[at + 1 :]
    )
    for target in successors(damaged, b"example.com", b"/v/index").values():
        assert target.startswith(b"/")
        assert all(0x20 < byte < 0x7F for byte in target)


async def test_each_segment_brings_the_next_and_no_more(origin, edge):
    origin.serve("*")
    origin.serve("/v/index.m3u8", b"#EXTM3U\n" + b"".join(b"#EXTINF:2,\n%c.ts\n" % name for name in b"qwer"))
    await edge.get("/v/index.m3u8")
    await eventually(lambda: edge.node.pipeline.ahead.following)
    await edge.get("/v/q.ts")
    for name in "we":
        await eventually(
            lambda name=name: f"/example.com/v/{name}.ts".encode() in edge.node.cache.memory.variants
        )
        assert origin.requests[-1].target == f"/v/{name}.ts"
        assert (await edge.get(f"/v/{name}.ts")).hit


async def test_ffmpeg_plays_hls_and_seeks_in_an_mp4(origin, start_edge, tmp_path):
    edge = await start_edge(cache={"slice": "64KiB"})

    async def ffmpeg(*words):
        command = [need_program("ffmpeg"), "-v", "error", "-xerror", *shlex.split(" ".join(words))]
        done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    await ffmpeg(
        "-f lavfi -i testsrc=d=20:s=160x120:r=10,noise=alls=80:allf=t -f tee -map 0 -c:v mpeg4 -q:v 1 -g 10",
        "-flags +global_header film.mp4|[f=hls:hls_time=4:hls_list_size=0:bsfs=dump_extra]index.m3u8",
    )
    for file in tmp_path.iterdir():
        origin.serve_file(f"/{file.name}", file.read_bytes(), headers=FRESH)
    through = f"-headers 'Host: example.com' -i http://127.0.0.1:{edge.port}"
    assert await ffmpeg(f"{through}/index.m3u8 -f md5 -") == await ffmpeg("-i index.m3u8 -f md5 -")
    frame = "-frames:v 1 -f md5 -"
    assert await ffmpeg(f"-ss 15 {through}/film.mp4", frame) == await ffmpeg("-ss 15 -i film.mp4", frame)
    assert any(seen.target == "/film.mp4" and seen["range"] for seen in origin.requests)
