"""The scenes of the detection benchmark. docs/detection.md describes them and credits the recordings."""

import numpy as np
import obspy
import soundfile
from scipy import signal

from faintwatch.simulation import SimulatedArray
from faintwatch.simulation.mixing import gaussian
from tests.support.sensitivity import Scene

RATE_HZ, WINDOW, TRAINING = 1000.0, 40, 100_000


def bursts(response, n_samples, count, rng):
    """`count` different bursts of white noise through `response`, (n_taps, n_channels)."""
    drives = gaussian(rng, (count, n_samples, 1), np.iscomplexobj(response))
    return [signal.fftconvolve(drive, response, axes=0) for drive in drives]


def single(x):
    return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)


def simulated(name, array, x, rng, source=0, count=100, spacing=20 * WINDOW):
    """x, cut into training and background, with bursts from one of `array`'s further sources."""
    example, *events = bursts(array.burst_path(source=source).coefficients[:, :, 0], WINDOW, count + 1, rng)
    x = single(x[: TRAINING + (count + 2) * spacing])
    return Scene(name, RATE_HZ, x[:TRAINING], x[TRAINING:], events, WINDOW, spacing, example=example)


def paper_array(seed, take=0):
    return SimulatedArray(10, 7, order=20, is_complex=True, seed=seed, take=take)


def paper(seed, spacing=20 * WINDOW):
    """The same background with bursts from each of two sources."""
    array, rng = paper_array(seed), np.random.default_rng([seed, 1])
    x = array.read(TRAINING + 102 * spacing)
    return [simulated("Simulated array", array, x, rng, source, spacing=spacing) for source in (0, 1)]


def room(data, seed, azimuths_deg=(60, 180), count=50):
    """Three noise sources in a measured room, and 100 ms bursts from each of some other places."""
    rng, rate_hz, window = np.random.default_rng([seed, 2]), 16_000, 1600
    training, spacing = 20 * rate_hz, 12 * window

    def response(azimuth, pole):
        """The first half second, for a source whose spectrum falls the more the nearer `pole` is to 1."""
        (path,) = (data / "room").glob(f"*_S{azimuth:03}-*.wav")
        measured, measured_hz = soundfile.read(path)
        taps = signal.resample_poly(measured, rate_hz, measured_hz, axis=0)[: rate_hz // 2]
        taps = signal.lfilter([1], [1, -pole], taps, axis=0)
        return taps / np.sqrt(np.mean(np.sum(taps**2, axis=0)))

    n_samples = training + (count + 2) * spacing
    interferers = [response(0, 0.8), response(120, 0.6), response(240, 0.4)]
    x = 0.01 * rng.standard_normal((n_samples, interferers[0].shape[1]))
    for taps in interferers:
        drive = rng.standard_normal((n_samples + len(taps) - 1, 1)) / np.sqrt(len(interferers))
        x += signal.oaconvolve(drive, taps, "valid", axes=0)
    x = single(x)
    # Each burst keeps 100 ms of its reverberation.
    sources = [
        [burst[: 2 * window] for burst in bursts(response(azimuth, 0.6), window, count + 1, rng)]
        for azimuth in azimuths_deg
    ]
    return [
        Scene("Room", rate_hz, x[:training], x[training:], events, window, spacing, example=example)
        for example, *events in sources
    ]


def _excerpt(x, rate_hz, start_s, length_s):
    piece = x[round(start_s * rate_hz) :][: round(length_s * rate_hz)]
    return signal.detrend(piece, axis=0) * signal.get_window(("tukey", 0.25), len(piece))[:, np.newaxis]


def fan(data):
    """A recorded fan, with four clicks of a valve that was recorded on the same kind of array."""
    x, rate_hz = soundfile.read(data / "factory/fan_normal.wav", dtype="float32")
    valve, _ = soundfile.read(data / "factory/valve_normal.wav")
    clicks = [_excerpt(valve, rate_hz, at_s - 0.01, 0.04) for at_s in (2.586, 3.674, 4.766, 5.858)]
    return Scene("Fan", rate_hz, x[: 5 * rate_hz], x[5 * rate_hz :], 13 * clicks, 320, 16 * 320)


def seismic(data):
    """The noise between two earthquakes, with the first 7 s of the second."""
    stream = obspy.read(data / "yellowknife/*.mseed")
    x, rate_hz = np.array([trace.data for trace in stream], np.float32).T, stream[0].stats.sampling_rate
    training, background = (
        x[round(a * rate_hz) : round(b * rate_hz)] for a, b in ((600, 1250), (1320, 2250))
    )
    arrival = _excerpt(x.astype(float), rate_hz, 2270, 7)
    return Scene("Seismic", rate_hz, training, background, 48 * [arrival], 100, 1300, (0.8, 3.0))


def recorded_wind(data):
    """Infrasound: mostly calm to train on and windy to listen in, with a recorded arrival."""
    x = np.array([trace.data for trace in obspy.read(data / "infrasound/*.SAC").sort()], np.float32).T
    arrival = _excerpt(x.astype(float), 100.0, 817.5, 5)
    return Scene("Recorded wind", 100.0, x[:41_500], x[92_000:], 48 * [arrival], 400, 4800, (1.0, 5.0))


def wander(rng, shape, samples):
    """Unit Gaussian columns that each take about `samples` to change."""
    knots = rng.standard_normal((shape[0] // samples + 2, shape[1]))
    smooth = signal.resample_poly(knots, samples, 1, axis=0)
    return smooth[: shape[0]]


def circling(rng, shape, degrees_per_s):
    """Unit-power noise from a distant source that goes round a ring of sensors 4 samples across."""
    n_samples, channels, fineness = *shape, 16
    time = np.arange(n_samples)[:, np.newaxis]
    bearings = np.radians(degrees_per_s * time / RATE_HZ + 360 * np.arange(channels) / channels)
    wave = signal.resample_poly(rng.standard_normal(n_samples + 4), fineness, 1)
    return np.interp((time + 2 + 2 * np.cos(bearings)) * fineness, np.arange(len(wave)), wave)


def stream(seed, kind):
    """A function that reads on in an endless four-channel background of the given kind."""
    rng = np.random.default_rng([seed, 5])
    snr_db = 300 if kind == "impulsive" else 20
    array = SimulatedArray(4, 2, order=6, snr_db=snr_db, is_complex=kind == "complex", seed=seed)

    def read(n_samples):
        x = array.read(n_samples)
        if kind == "impulsive":
            # Student's t with 5 degrees of freedom, its scale shared by the sensors, 20 dB down.
            x += 0.1 * rng.standard_normal(x.shape) * np.sqrt(3 / rng.chisquare(5, (n_samples, 1)))
        if kind == "restless":
            x *= 10 ** (wander(rng, (n_samples, 1), 250) / 20)
        return single(x)

    return read


def hard_cases(seed):
    """Scenes with the same eight sensors and the same bursts. The first is one that suits the method."""
    array, rng = SimulatedArray(8, 3, seed=seed), np.random.default_rng([seed, 3])
    steady = array.read(TRAINING + 52 * 20 * WINDOW)
    gusts = 10 ** (6 * wander(rng, steady.shape, 500) / 20) * rng.standard_normal(steady.shape)
    backgrounds = {
        "Four interferers, all still": steady + circling(rng, steady.shape, 0) / np.sqrt(3),
        "One moves at 0.1 degrees/s": steady + circling(rng, steady.shape, 0.1) / np.sqrt(3),
        "One moves at 10 degrees/s": steady + circling(rng, steady.shape, 10) / np.sqrt(3),
        "Independent noise only": rng.standard_normal(steady.shape),
        "Swells of 3 dB RMS": steady * 10 ** (3 * wander(rng, (len(steady), 1), 1000) / 20),
        "Wind": steady + gusts / gusts.std(),
    }
    return [
        simulated(name, array, x, np.random.default_rng([seed, 4]), count=50)
        for name, x in backgrounds.items()
    ]
