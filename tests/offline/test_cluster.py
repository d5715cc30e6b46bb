import importlib.util
import multiprocessing
import os
import signal
import socket
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from distributed import Client, LocalCluster, WorkerPlugin

from faintwatch.detection.updates import Event, Notice
from faintwatch.offline import cluster, processes, shares
from faintwatch.offline.overview import Overview
from faintwatch.offline.serial import scan_from
from faintwatch.offline.tally import Tally
from faintwatch.recordings.opening import Request, open_recording
from tests.support.commands import RATE_HZ, run, scene_model, simulate
from tests.support.recordings import write_sigmf

BURSTS = [(start_s, 0.1, 0) for start_s in np.arange(1, 40, 0.77)] + [(45, 21, 1), (70, 0.1, 0), (79.7, 1, 0)]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Three consecutive files, with many short events, a long one, and one that the end cuts off."""
    folder = tmp_path_factory.mktemp("archive")
    for n, piece in enumerate(np.array_split(simulate(80, BURSTS), 3)):
        soundfile.write(folder / f"part{n}.wav", piece, RATE_HZ, "FLOAT")
    model = tmp_path_factory.mktemp("model") / "model"
    scene_model().save(model)
    return folder, model


def same_events(events, expected):
    """Equal, but for rounding in the level: the FFTs are batched differently."""
    assert [event | {"excess_db": 0} for event in events] == [event | {"excess_db": 0} for event in expected]
    assert [event["excess_db"] for event in events] == pytest.approx(
        [e["excess_db"] for e in expected], abs=1e-3
    )


def findings(steps):
    updates = [update for step in steps for update in step.updates]
    return [vars(update) for update in updates if isinstance(update, Event) and update.state == "ended"], [
        update for update in updates if isinstance(update, Notice)
    ]


@pytest.mark.parametrize("share_samples", [3001, 7919, 50_000])
def test_wherever_the_seams_fall_the_shares_equal_one_scan(tmp_path, monkeypatch, share_samples):
    monkeypatch.setattr("faintwatch.recordings.recording._BLOCK_VALUES", 8000)
    x = simulate(80, BURSTS).astype("<f4")
    x[41 * RATE_HZ : 43 * RATE_HZ, 2] = np.nan
    lost = {0: 0, 20_500: 37, 135_000: 10_037}
    captures = [{"sample_start": at, "global_index": at + n} for at, n in lost.items()]
    meta = write_sigmf(tmp_path / "a", x.tobytes(), "rf32_le", captures, sample_rate=RATE_HZ, num_channels=4)
    job = shares.Job(open_recording([meta]), scene_model(), {"adapt": False}, with_overview=True)
    n_samples = job.recording.n_samples
    whole, joined = Overview(n_samples), Overview(n_samples)
    expected, notices = findings(scan_from(job.recording, job.detector(0), whole))
    assert len(expected) >= len(BURSTS) - 2
    assert {notice.kind for notice in notices} >= {"gap", "sensor"}

    cuts = [*range(0, n_samples, share_samples), n_samples]
    found = findings(shares.join(cuts, lambda i, j: shares.scan_share(job, cuts[i], cuts[j]), joined))
    same_events(found[0], expected)
    assert [notice.message for notice in found[1]] == [notice.message for notice in notices]
    # Traces are cut into steps of their own, so the bins can differ by one step.
    ours, theirs = (np.flatnonzero(overview.over_threshold > 2) for overview in (joined, whole))
    distance = np.abs(ours[:, None] - theirs)
    assert max(distance.min(axis=0).max(), distance.min(axis=1).max()) <= 3


def test_with_adaptation_a_share_is_not_blind_where_the_background_has_changed(tmp_path):
    np.save(tmp_path / "a.npy", simulate(70, [(5, 65, 1), (60.5, 0.1, 0)]))
    recording = open_recording([tmp_path / "a.npy"], Request(RATE_HZ))
    job = shares.Job(recording, scene_model(), {"relearn_after_s": 5}, with_overview=False)
    cuts = [0, 60 * RATE_HZ, 70 * RATE_HZ]
    events, _ = findings(shares.join(cuts, lambda i, j: shares.scan_share(job, cuts[i], cuts[j]), None))
    assert [event["start_sample"] / RATE_HZ for event in events] == pytest.approx([5, 60.5], abs=0.05)


def test_shares_that_disagree_about_a_seam_are_scanned_as_one():
    real = Event("a", "ended", 150, 160, 155, 9.0, 0.1, "m", (0, 1))
    phantom = replace(real, id="b", start_sample=90, stop_sample=170)
    results = {(0, 1): ([], 100), (1, 2): ([phantom], 200), (0, 2): ([real], 200), (2, 3): ([], 300)}
    steps = shares.join([0, 100, 200, 300], lambda *pair: shares.Share(*results[pair], None, Tally()), None)
    assert [(step.reached, step.updates) for step in steps] == [(200, [real]), (300, [])]


def test_jobs_need_no_dask(archive, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    arguments = ("scan", archive[0], "--model", archive[1], "--no-adapt", "--json")
    outcome = run(*arguments, "--jobs", 2, "--plot", tmp_path / "a.png")
    assert int(outcome.err.split("Spans to scan: ")[1].split(",")[0]) > 2
    assert len(outcome.events) == len(BURSTS)
    same_events(outcome.events, run(*arguments).events)


def test_jobs_survive_a_killed_process_and_leave_none_behind(archive, monkeypatch):
    monkeypatch.setattr(shares, "_SHARES_PER_THREAD", 16)
    job = shares.Job(open_recording([archive[0]]), scene_model(), {"adapt": False}, with_overview=False)
    before = set(multiprocessing.active_children())
    steps = processes.scan_in_processes(job, 2, None, lambda _: None)
    first = next(steps)
    os.kill((set(multiprocessing.active_children()) - before).pop().pid, signal.SIGKILL)
    same_events(findings([first, *steps])[0], findings(scan_from(job.recording, job.detector(0)))[0])
    assert set(multiprocessing.active_children()) <= before


def test_a_cluster_survives_a_worker_killed_midway(archive, tmp_path):
    marker = str(tmp_path / "killed")

    class DieOnce(WorkerPlugin):
        """The first worker to start on its second share is killed, with its first result still in it."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing" and str(key).startswith("scan_share")
            if self.started == 2:
                try:
                    os.mkdir(marker)  # noqa: PTH102
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    arguments = ("scan", archive[0], "--model", archive[1], "--no-adapt", "--json")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as local, Client(local) as client:
        client.register_plugin(DieOnce())
        outcome = run(*arguments, "--scheduler", local.scheduler_address)
    assert (tmp_path / "killed").exists()
    same_events(outcome.events, run(*arguments).events)


def test_no_scheduler_at_the_address(archive, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        outcome = run("scan", archive[0], "--model", archive[1], "--scheduler", address)
    assert outcome.status == 1
    assert f"no Dask scheduler answers at {address}" in outcome.err


def test_without_dask_it_says_what_to_install(archive, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "distributed" else find_spec(name)
    )
    run("scan", archive[0], "--scheduler", "127.0.0.1:1").refuses("pip install '.[dask]'")
