from dataclasses import replace

import pytest

from faintwatch.server.ingest.matching import RefusalError, Selection, StreamFormat
from tests.support.traffic import RATE_HZ, onsets_s, scene, scene_model


def named(letters):
    return StreamFormat(len(letters), RATE_HZ, False, tuple(letters))


@pytest.mark.parametrize(
    ("letters", "picks", "columns"),
    [
        ("abcd", None, None),
        ("cadb", None, (1, 3, 0, 2)),
        ("xdcbay", None, (4, 3, 2, 1)),
        ("xbacd", "2-5", (2, 1, 3, 4)),
    ],
)
def test_a_model_gets_its_channels_by_name(letters, picks, columns):
    model = replace(scene_model(), channel_names=tuple("abcd"))
    selection = Selection(named(letters), picks, model)
    assert selection.columns(named(letters)) == columns


@pytest.mark.parametrize(
    ("letters", "picks"), [("abcx", None), ("abc", None), ("aabcd", None), ("abcdx", "2-5")]
)
def test_other_names_are_refused_with_both_lists(letters, picks):
    with pytest.raises(RefusalError, match=r"channels are .*, but the model has 'a', 'b', 'c', 'd'"):
        Selection(named(letters), picks, replace(scene_model(), channel_names=tuple("abcd")))


def test_a_model_without_names_takes_any_and_follows_their_order():
    selection = Selection(named("wxyz"), None, scene_model())
    assert [selection.columns(named(each)) for each in ("wxyz", "zwxy", "abcd")] == [None, (1, 2, 3, 0), None]


def test_a_stream_that_trained_itself_follows_a_device_that_rotates_its_channels(serve):
    server, x, order = serve(channels="1-4"), scene(2, [1.0]), [2, 0, 3, 1]
    server.send("a", 0, scene(3, take=0), channel_names=list("abcd"), run=0, end=True)
    server.settle()
    for run in (1, 2):
        server.send("a", 0, x[:1000, order], channel_names=list("cadb"), run=run)
        server.send("a", 1000, x[1000:, order], run=run, end=True)
        server.settle()
        assert server.status("a")["channel_names"] == tuple("abcd")
        server.stop()
        server.start()
    assert onsets_s(server.published("event")) == pytest.approx([1.0, 1.0], abs=0.02)
