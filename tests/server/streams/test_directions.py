"""Positions in the server: when they are checked, and how they reach each model of a stream."""

import numpy as np
import pytest

from faintwatch.errors import InputError
from faintwatch.server.streams.planning import Planner
from faintwatch.settings import Settings
from tests.support.yard import GATE_DEG, POSITIONS_M, ROAD_DEG, ROAD_SECTOR, model_file, positions_file, yard

RADIO = {"address": "tcp://127.0.0.1:1", "channels": 6, "rate": 1e6}
STATIONS = {"address": "127.0.0.1:1", "channels": ["XX.A..BHZ", "XX.B..BHZ"], "rate": 20}


def play(server, **turn):
    """The azimuths of a burst from the road and one from the gate, and whether each was ignored."""
    before = len(server.published("event", state="ended"))
    server.send(
        "a", (server.status("a")["next_sample"] or 0) + 10**6, yard(2, {0.7: ROAD_DEG, 1.4: GATE_DEG})
    )
    server.settle(**turn)
    ended = server.published("event", state="ended")[before:]
    assert server.published("notice", kind="failure") == []
    return [event["azimuth_deg"] for event in ended], [event["ignored"] for event in ended]


def feed(server, seconds=3.5):
    first = server.status("a")["next_sample"] if "a" in server.registry.streams else 0
    server.send("a", first or 0, yard(seconds, take=0))
    server.settle()


def near(*azimuths_deg):
    return pytest.approx(list(azimuths_deg), abs=3)


def test_settings_that_cannot_give_directions_stop_start_up(tmp_path):
    model, good = model_file(tmp_path), positions_file(tmp_path)
    few = positions_file(tmp_path, POSITIONS_M[:4], "few.csv")
    millimetres = positions_file(tmp_path, 1e3 * np.array(POSITIONS_M) + 1e3, "mm.csv")
    (tmp_path / "words.csv").write_text("name,x,y\n1,0,left\n")
    for settings, cause in (
        ({"positions": tmp_path / "absent.csv"}, "positions: .*absent.csv cannot be read"),
        ({"streams": {"a": {"positions": tmp_path / "words.csv"}}}, "streams.a.positions: .*left"),
        ({"model": model, "positions": few}, "positions: .*no position for channel 5"),
        ({"model": model, "positions": millimetres, "speed": 343}, "positions: .*metres"),
        ({"model": model, "positions": good, "carrier": 1e8}, "these samples are real"),
        ({"speed": 343}, "speed needs the sensors' positions"),
        ({"model": model, "ignore_from": ROAD_SECTOR}, "ignore_from needs the sensors' positions"),
        ({"streams": {"a": {"gnuradio": RADIO, "positions": good}}}, "streams.a.positions: .*the carrier"),
        (
            {"positions": good, "streams": {"a": {"seedlink": STATIONS}}},
            "streams.a.positions: .*speed|metres",
        ),
    ):
        with pytest.raises(InputError, match=cause):
            Planner(Settings(**settings))


def test_a_general_speed_or_sector_is_for_the_streams_that_have_positions(serve, tmp_path):
    tables = {"a": {}, "b": {"positions": positions_file(tmp_path)}}
    server = serve(speed=343, ignore_from=ROAD_SECTOR, streams=tables)
    assert Planner(server.registry.settings).warnings() == [
        f"for streams.a, {name} has no effect without positions" for name in ("speed", "ignore_from")
    ]
    feed(server)
    assert play(server) == ([None, None], [False, False])


def test_positions_that_miss_a_channel_refuse_the_first_frame_until_they_are_mended(serve, tmp_path):
    server = serve(positions=positions_file(tmp_path, POSITIONS_M[:5]))
    feed(server, 0.1)
    assert "no position for channel 6" in server.status("a")["refusal"]
    assert server.registry.streams["a"].ledger.rejected == {"positions": 1}
    server.reload(positions=positions_file(tmp_path))
    feed(server)
    assert play(server)[0] == near(ROAD_DEG, GATE_DEG)


def test_the_old_model_watches_until_one_with_positions_is_trained(serve, tmp_path):
    server = serve()
    feed(server)
    server.reload(positions=positions_file(tmp_path), ignore_from=ROAD_SECTOR)
    assert (play(server), server.status("a")["ignore_from"]) == (([None, None], [False, False]), ())
    feed(server)
    assert play(server) == (near(ROAD_DEG, GATE_DEG), [True, False])
    server.stop()
    server.start()
    assert play(server) == (near(ROAD_DEG, GATE_DEG), [True, False])
    assert len(server.published("notice", kind="trained")) == 2


@pytest.mark.parametrize("is_in_model", [False, True])
def test_a_given_model_has_positions_at_once_and_after_retraining(serve, tmp_path, is_in_model):
    positions = None if is_in_model else positions_file(tmp_path)
    model = model_file(tmp_path, has_positions=is_in_model)
    server = serve(model=model, positions=positions, ignore_from=ROAD_SECTOR, train_for="3s", taps=32)
    feed(server, 0.1)
    assert play(server) == (near(ROAD_DEG, GATE_DEG), [True, False])
    given = server.status("a")["model"]
    server.registry.retrain("a")
    feed(server)
    assert server.status("a")["model"] != given
    assert play(server) == (near(ROAD_DEG, GATE_DEG), [True, False])

    turned = [(north, -east) for east, north in POSITIONS_M]
    server.reload(positions=positions_file(tmp_path, turned))
    assert play(server) == (near(ROAD_DEG - 270, GATE_DEG + 90), [False, False])


def test_a_radio_array_needs_its_carrier_and_then_gives_directions(serve, tmp_path):
    carrier_hz, rng = 300e6, np.random.default_rng(0)

    def wave(azimuth_deg, n_samples):
        """Narrowband: a sensor that lies toward the source is ahead in phase."""
        toward = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))
        steering = np.exp(2j * np.pi * carrier_hz / 299_792_458 * (np.array(POSITIONS_M) @ toward))
        return rng.standard_normal((n_samples, 2)).view(complex) * steering

    x = wave(110, 40_000) + wave(280, 40_000) + 0.1 * rng.standard_normal((40_000, 12)).view(complex)
    x[34_000:34_240] += 0.4 * wave(GATE_DEG, 240)
    server = serve(positions=positions_file(tmp_path))
    server.send("a", 0, x[:100])
    assert "give the carrier" in server.status("a")["refusal"]
    server.reload(carrier=carrier_hz)
    server.send("a", 0, x.astype(np.complex64))
    server.settle()
    assert [event["azimuth_deg"] for event in server.published("event", state="ended")] == near(GATE_DEG)
