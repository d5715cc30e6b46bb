"""`faintwatch.analyse`."""

import difflib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.analysis.observer import Observer
from faintwatch.analysis.opening import check_recording, choose_model, request_for
from faintwatch.analysis.result import Result
from faintwatch.analysis.scanning import Scan, title_of
from faintwatch.errors import InputError
from faintwatch.keywords import as_keywords, speaking_of_keywords
from faintwatch.model import Model
from faintwatch.recordings.sources import open_source, paths_in, span_text
from faintwatch.settings import StreamSettings, load_settings

_AS_IN_PYTHON = {
    "rate_hz": "rate",
    "band_hz": "band",
    "windows_s": "window",
    "max_delay_s": "max_delay",
    "relearn_after_s": "relearn_after",
    "min_excess_db": "min_excess",
    "speed_m_s": "speed",
    "carrier_hz": "carrier",
    "span": "train",
}
"""The names that `train` and `Detector` have for some of the options of `scan`."""
_FOR_SERVERS = {"model", "train_for", "silent_after", "clips", "clip_margin"}
_SETTINGS = StreamSettings.model_fields.keys() - _FOR_SERVERS | {
    *("skip_start", "side_by_side", "iq", "timezone", "dataset", "max_training_bytes")
}
_FOR_ONE_RUN = {
    "train",
    "raw",
    "allow_truncated",
    "jobs",
    "scheduler",
    "config",
    "channel_names",
    "positions_m",
}


def analyse(source: object, model: Model | str | os.PathLike[str] | None = None, **options: Any) -> Result:
    """Do what `faintwatch scan` does.

    `source` is paths, what `read` gave, an ObsPy Stream, a DataFrame, or an array with `rate_hz`. `model` is
    a `Model` or its path; without one, a model is trained on the source, or on the span `train`. `options`
    are those of `scan`, with underscores, or as `train` and `Detector` spell them.
    """
    flags = _by_setting(options)
    train, raw, truncated, config, names = (
        flags.pop(name, None) for name in ("train", "raw", "allow_truncated", "config", "channel_names")
    )
    jobs, scheduler, positions_m = (flags.pop(name, None) for name in ("jobs", "scheduler", "positions_m"))
    if isinstance(model, str | os.PathLike):
        flags["model"], model = model, None
    elif not (model is None or isinstance(model, Model)):
        raise InputError(
            f"model is a {type(model).__name__}, expected a Model or its path; a rate is rate_hz="
        )

    observer, paths = Observer(), paths_in(source)
    with speaking_of_keywords():
        settings = load_settings(config and Path(config), **flags)
        train = None if train is None else span_text(train)
        model = choose_model(model, train, settings, flags)
        request = request_for(settings, raw, bool(truncated), model)
        recording = open_source(paths or source, request, channel_names=names)
        check_recording(recording, paths[0] if paths else "the input", settings, model, observer)
        if positions_m is not None:
            recording = replace(recording, positions_m=positions_m)
        scan = Scan(title_of(paths) if paths else "", train, True, jobs, scheduler)
        result = scan.run(recording, model, settings, observer)
    return replace(result, notes=tuple(map(as_keywords, result.notes)))


def _by_setting(options: dict[str, Any]) -> dict[str, Any]:
    flags = {}
    for given, value in options.items():
        name = _AS_IN_PYTHON.get(given, given)
        if name not in _SETTINGS | _FOR_ONE_RUN:
            near = difflib.get_close_matches(
                given, [*_SETTINGS, *_FOR_ONE_RUN, *_AS_IN_PYTHON], n=1, cutoff=0.7
            )
            hint = f"did you mean {near[0]}?" if near else "for tables and plots, use the result's methods"
            raise InputError(f"analyse() has no option {given}; {hint}")
        if name in flags:
            raise InputError(f"{given} gives {name} a second time")
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "M":
            value = value.tolist()
        flags[name] = list(value) if isinstance(value, range | Iterator) else value
    return flags
