// The verdicts given since the page was opened, which are newer than the events that it holds.

const MOST = 2000;
const verdicts = new Map();

export const eventKey = ({ server, id }) => `${server}/${id}`;

export function takeVerdict({ server, id, verdict, note, marked_ns }) {
  const key = eventKey({ server, id });
  if (verdicts.get(key)?.marked_ns >= marked_ns) return;
  verdicts.set(key, { verdict, note, marked_ns });
  if (verdicts.size > MOST) verdicts.delete(verdicts.keys().next().value);
}

export function judged(event) {
  const latest = verdicts.get(eventKey(event));
  return latest && !(event.marked_ns > latest.marked_ns) ? { ...event, ...latest } : event;
}
