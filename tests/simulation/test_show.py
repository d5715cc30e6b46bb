import numpy as np

from faintwatch.simulation import Burst
from faintwatch.simulation.show import POSITIONS_M, RATE_HZ, SOURCES_DEG, SPEED_M_S, Referee, Score, Show


def test_bursts_are_where_they_are_said_to_be_and_hidden():
    show = Show(down_db=20)
    show.first_burst, show.last_burst = RATE_HZ, 4 * RATE_HZ + 100
    frames, announced = zip(*(show.read(1000) for _ in range(48)), strict=True)
    x, (quiet, none) = np.concatenate(frames), Show().read(48_000)
    bursts = [burst for some in announced for burst in some]
    assert ([burst.start_sample / RATE_HZ for burst in bursts], none) == ([1, 2.5], [])
    for burst in bursts:
        span = slice(burst.start_sample, burst.stop_sample)
        assert abs(10 * np.log10(np.mean((x - quiet)[span] ** 2) / np.mean(quiet**2)) + 20) < 1
    assert abs(x - quiet)[3 * RATE_HZ :].max() < 1e-6


def test_a_burst_crosses_the_array_from_its_azimuth():
    show = Show(down_db=0)
    show.first_burst = 100
    x, (burst,) = show.read(1000)
    spectra = np.fft.rfft(x - Show().read(1000)[0], axis=0)
    # The phase between near sensors at 400 Hz, where it cannot wrap, is their delay.
    for sensor in (1, 5):
        early_s = np.angle(spectra[50, sensor] / spectra[50, 0]) / (2 * np.pi * 400)
        (east, north), angle = POSITIONS_M[sensor], np.radians(SOURCES_DEG[burst.source])
        assert abs(early_s * SPEED_M_S - (east * np.sin(angle) + north * np.cos(angle))) < 1e-3


def test_a_burst_is_caught_once_and_only_by_its_own_alarm():
    referee, burst = Referee(), Burst(80_000, 80_800, -20, 0)
    referee.waiting.append(burst)
    assert [referee.alarm(onset) for onset in (70_000, 81_000, 79_990, 80_100)] == [None, None, burst, None]
    assert referee.score == Score(caught=1, missed=0, other_alarms=3)


def test_a_burst_is_missed_only_once_its_alarm_is_overdue():
    referee = Referee()
    early, late = referee.waiting = [Burst(0, 800, -20, 0), Burst(12_000, 12_800, -20, 0)]
    assert [referee.give_up(processed) for processed in (4000, 20_000, None)] == [[], [early], [late]]
    assert referee.score == Score(missed=2)
