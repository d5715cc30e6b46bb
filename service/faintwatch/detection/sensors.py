"""Withholding what a fault spoils, leaving a faulty channel out, and taking it back."""

import math

from faintwatch.detection.chain import Chain
from faintwatch.detection.episodes import Episode
from faintwatch.detection.intake import NON_FINITE, WILD
from faintwatch.detection.roster import Stretch

# A returning channel may raise the statistic by this share, or by five standard deviations if that is more.
_RETURN_RISE = 0.25


def _leave_out(chain: Chain, channels: list[int], cause: str) -> None:
    for channel in channels:
        chain.roster.remove(channel, cause, chain.cell)
        chain.reporter.left_out(chain.scored_position, channel, cause, len(chain.roster.active))
    chain.change_channels()


def withhold(chain: Chain, stretch: Stretch, stop: int, is_announced: bool) -> None:
    """Pass over spoiled cells, up to `stop` at most. An announced gap has had its notice."""
    cell, roster = chain.cell, chain.roster
    chain.report(chain.episodes.interrupt())
    stop, leaving = roster.strike(stretch.channels, cell, stop)
    position = stretch.first_step * chain.timing.step_samples
    everywhere = len(stretch.channels) == len(roster.active)
    if roster.is_news(stretch.channels, cell, stop) and not (everywhere and is_announced):
        chain.reporter.fault(position, stretch.fault, stretch.channels, everywhere)
    chain.closed(chain.episodes.withhold(stop))
    chain.unsound_cells = stop - cell + (chain.unsound_cells if chain.sound_since == cell else 0)
    chain.sound_since = stop
    chain.unsettled |= chain.unsound_cells * chain.layout.cell_samples > chain.bridged_samples
    if leaving:
        _leave_out(chain, leaving, {NON_FINITE: "non-finite", WILD: "noisy"}.get(stretch.fault, "stuck"))


def leave_out_if_lasting(chain: Chain, episode: Episode) -> None:
    """Go on without the channels behind an episode that does not pass, unless they are most of the array."""
    age, start = episode.stop - episode.start, chain.cell - 4 * chain.layout.window_cells[0]
    if age < max(chain.roster.patience_cells, 2 * episode.examined_age) or start < chain.sound_since:
        return
    episode.examined_age = age
    # A fault that has lasted is plainer than at its onset, and may have begun inside an event.
    finding = chain.examine(start, chain.cell, episode.peak.group)
    if not finding or finding.cause == "overload" or chain.heard_without(finding.channels, start):
        finding = chain.finding
    if finding and chain.can_spare(finding.channels):
        _leave_out(chain, list(finding.channels), finding.cause)


def probe(chain: Chain) -> int | None:
    """Try the absent channel that is due, and take it back if the filter with it does as the model expects.

    Returns the channel if it gives samples that could be real, but not the ones that the model knows.
    """
    roster, timing, cell = chain.roster, chain.timing, chain.cell
    channel, absence = min(roster.absent.items(), key=lambda item: item[1].probe_cell)
    start = cell - roster.probe_cells
    first_step = (start * timing.cell_samples - chain.model.taps) // timing.step_samples
    stop_step = (cell - 1) // timing.step_cells + timing.ahead_steps + 1
    if chain.intake.faults[max(first_step, chain.intake.faults.start) : stop_step][:, channel].any():
        absence.since_cell, absence.probes = cell, 0
    roster.postpone(channel, cell)
    if absence.since_cell == cell or not chain.episodes.is_quiet or start < chain.sound_since:
        return None
    if channel not in chain.model.active:
        return channel

    trial = chain.filter_for(sorted([*roster.active, channel]))
    with_db = trial.relative_db(trial.energy(chain.intake, start, cell).mean(axis=1, dtype=float))
    without_db = chain.filter.relative_db(chain.scanner.energy[start:cell].mean(axis=0, dtype=float))
    chance = 5 * chain.bank.spread[-1, 0] * math.sqrt(chain.layout.window_cells[-1] / roster.probe_cells)
    if with_db - without_db > 10 * math.log10(1 + max(_RETURN_RISE, chance)):
        return channel
    roster.restore(channel)
    chain.reporter.taken_back(chain.scored_position, channel)
    chain.change_channels()
    return None
