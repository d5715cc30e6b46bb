import pytest

from faintwatch.server.ingest.matching import StreamFormat
from faintwatch.server.workers.process import kernel


@pytest.fixture(autouse=True)
def _nothing_loaded(monkeypatch):
    monkeypatch.setattr(kernel, "_loaded", set())


def test_a_radio_loads_the_kernel_at_once_and_only_once():
    loader = kernel.KernelLoader(StreamFormat(5, 2.4e6, True))
    assert loader.is_due
    loader.load()
    assert not loader.is_due


@pytest.mark.parametrize(("batch_samples", "expected"), [(1024, False), (65536, True)])
def test_microphones_need_it_only_if_they_come_in_bulk(batch_samples, expected):
    loader = kernel.KernelLoader(StreamFormat(8, 16000, False))
    for _ in range(10**6 // batch_samples):
        loader.count(batch_samples)
    assert loader.is_due == expected
