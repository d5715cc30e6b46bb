"""SeedLink, against a server on loopback which ObsPy's own client has checked."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import faintwatch
from tests.support.recordings import START, obspy, trace
from tests.support.seedlink_server import SeedLinkServer, records_of
from tests.support.server import PATIENCE_S, Server, wait_for
from tests.support.traffic import RATE_HZ, TRAINING, scene, spans

COUNTS = np.round(1e5 * scene(4.56, [1.0, 2.2, 3.9]))
TRACES = [trace(COUNTS[:, n], station, rate_hz=RATE_HZ) for n, station in enumerate("ABCD")]
RECORDS = [records_of(each) for each in TRACES]
NAMES = [each.id for each in TRACES]


@pytest.fixture(scope="module")
def model():
    return faintwatch.train(1e5 * scene(6, take=0), RATE_HZ, **TRAINING, channel_names=NAMES)


def serving(seedlink, model, folder, wait_s):
    model.save(folder / "array.model")
    # In another order than the model's, which the names put right.
    table = f"address = '{seedlink.address}'\nchannels = {NAMES[::-1]}\nrate = {RATE_HZ}\nwait = {wait_s}"
    return Server("--model", folder / "array.model", settings=f"[streams.array.seedlink]\n{table}")


def test_obspys_client_gets_from_the_test_server_what_was_put_in():
    from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection

    with SeedLinkServer() as seedlink:
        seedlink.publish([*RECORDS[0][:20], *RECORDS[1][:20]])
        client, received = SeedLinkConnection(timeout=PATIENCE_S), obspy.Stream()
        client.set_sl_address(seedlink.address)
        client.add_stream(
            "XX", "B", "HHZ", 24, None
        )  # As after a break, with packet 24 the last that it had.

        def collect():
            for _ in range(15):
                received.append(client.collect().get_trace())

        thread = threading.Thread(target=collect, daemon=True)
        thread.start()
        thread.join(PATIENCE_S)
        client.disconnect()
    (whole,) = received.merge()
    assert (whole.id, whole.stats.starttime) == (NAMES[1], START + 5 * 112 / RATE_HZ)
    assert_array_equal(whole.data, COUNTS[5 * 112 : 20 * 112, 1])


def test_stations_that_arrive_apart_and_a_break_give_the_events_of_the_files(tmp_path, model):
    expected = faintwatch.analyse(obspy.Stream(TRACES), model).events
    with SeedLinkServer() as seedlink, serving(seedlink, model, tmp_path, 600) as server:
        wait_for(lambda: seedlink.transfers)
        for station, reached in zip(RECORDS, (200, 100, 160, 180), strict=True):
            seedlink.publish(station[:reached])
        assert server.wait_processed("array", 100 * 112)["samples"] == 100 * 112
        seedlink.go_down()
        for station, reached in zip(RECORDS, (200, 100, 160, 180), strict=True):
            seedlink.publish(station[reached:])
        seedlink.is_up = True
        status = server.wait_processed("array", len(COUNTS))
        events = [event for event in server.journal() if event["state"] == "ended"]
        assert server.stop() == 0
    assert (status["samples"], status["samples_lost"], status["frames_rejected"]) == (len(COUNTS), 0, 0)
    assert len(events) == 3
    assert spans(events) == spans(expected)
    assert [event["time_ns"] for event in events] == [event.time_ns for event in expected]


def test_it_goes_on_without_a_late_station_and_outlives_bad_records(tmp_path, model):
    station, channel, good = RECORDS[3][0]
    random = np.random.default_rng(0)
    # Noise that claims to be Steim-2.
    damaged = [good[:60] + b"\x0b" + good[61:64] + random.bytes(len(good) - 64) for _ in range(20)]
    other_rate = records_of(trace(COUNTS[:100, 3], "D", rate_hz=50))
    future = records_of(trace(COUNTS[:100, 3], "D", rate_hz=RATE_HZ, after_s=3e9))
    with SeedLinkServer() as seedlink, serving(seedlink, model, tmp_path, 1) as server:
        wait_for(lambda: seedlink.transfers)
        seedlink.publish([*other_rate, *future, *((station, channel, each) for each in damaged)])
        seedlink.publish([(station, channel, random.bytes(len(good)))])
        wait_for(lambda: seedlink.transfers == 3, "the client to give up on a packet that is no record")
        seedlink.publish([record for records in zip(*RECORDS[:3], strict=True) for record in records])
        status = server.wait_processed("array", len(COUNTS))
        assert status["frames_rejected"] == 22
        server.wait(lambda: "going on without XX.D..HHZ" in server.log)
        onsets_s = [start / RATE_HZ for start, _ in spans(server.journal())]
    assert onsets_s == pytest.approx([1.0, 2.2, 3.9], abs=0.02)
