import numpy as np
import pytest

from faintwatch.notifying.picture import _spectrogram


@pytest.mark.parametrize(("band_hz", "tone_hz", "kind"), [((1, 5), 3, float), ((-30, -20), -24, complex)])
def test_the_picture_resolves_the_searched_band_and_shows_no_other(band_hz, tone_hz, kind):
    tone = np.exp(2j * np.pi * tone_hz * np.arange(10_000) / 100)[:, np.newaxis] * [1, 2]
    frequencies_hz, _, power = _spectrogram(tone if kind is complex else tone.real, 100, band_hz)
    row_hz = (band_hz[1] - band_hz[0]) / 10
    assert len(frequencies_hz) >= 10
    assert (frequencies_hz[0], frequencies_hz[-1]) == pytest.approx(band_hz, abs=row_hz)
    assert frequencies_hz[power.sum(axis=1).argmax()] == pytest.approx(tone_hz, abs=row_hz)
