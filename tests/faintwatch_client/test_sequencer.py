import re

from hypothesis import given, settings
from hypothesis import strategies as st

from faintwatch_client.sequencer import Sequencer

STEPS = st.lists(
    st.sampled_from(["live", "live", "lost", "beat", "read", "read", "fetch", "prune", "restart"])
)


@settings(max_examples=500)
@given(STEPS)
def test_every_seq_is_delivered_or_reported_once_and_in_order(steps):
    """Whatever the order of loss, delay, pruning and restarts; and only pruned messages are reported."""
    accounted, missed = [], []

    def notify(kind, text):
        assert kind == "missed"
        first, last = map(int, re.findall(r"\d+", text))
        accounted.extend(range(first, last + 1))
        missed.extend(range(first, last + 1))

    sequencer = Sequencer(None, lambda event: accounted.append(event["seq"]), notify)
    journal, in_flight, pruned, run, started = [], [], 0, 0, 0
    for step in ["beat", "read", *steps, "beat", *["read"] * (len(steps) + 1), *["fetch"] * len(steps)]:
        if step in ("live", "lost"):
            journal.append({"seq": len(journal) + 1, "run": str(run)})
            in_flight += journal[-1:] if step == "live" else []
        elif step == "beat":
            in_flight.append({"journal": "j", "run": str(run), "seq": len(journal), "started_seq": started})
        elif step == "read" and in_flight:
            message = in_flight.pop(0)
            (sequencer.heartbeat if "journal" in message else sequencer.live)(message)
        elif step == "fetch" and sequencer.behind and sequencer.run == str(run):
            rest = journal[max(pruned, sequencer.cursor) :]
            sequencer.page({"events": rest[:2], "more": len(rest) > 2}, sequencer.head)
        elif step == "prune":
            pruned = len(journal)
        elif step == "restart":
            run, started = run + 1, len(journal)
    assert accounted == list(range(1, len(journal) + 1))
    assert max(missed, default=0) <= pruned
