// The banner: one line that says whether all is well, and a plain sentence for each thing that is not.

import { $, element, icon, reconcile, setState, setText, span } from "./dom.js";
import { ago, count, names } from "./format.js";
import { STATES, blindness, faults, shownState } from "./streams.js";

const MOST_WARNINGS = 4;

function serverWarnings({ name, state, quiet_s, refusal, problems }) {
  if (state === "refused") return [`Server ${name} refuses this dashboard: ${refusal}.`];
  if (state === "silent")
    return [`Nothing from server ${name} for ${ago(quiet_s)}. Its alarms cannot be shown until it is back.`];
  return problems.map((problem) => `Server ${name} is degraded: ${problem}`);
}

function streamWarnings(streams) {
  const about = (list, one, many) => {
    if (list.length === 0) return [];
    return [
      list.length === 1
        ? `${list[0].label} ${one(list[0])}.`
        : `${many}: ${names(
            list.map((s) => s.label),
            6,
          )}.`,
    ];
  };
  const since = (s) => (s.quiet_s ? ` for ${ago(s.quiet_s)}` : "");
  return [
    ...about(
      streams.filter((s) => s.state === "silent"),
      (s) => `is silent: no samples${since(s)}`,
      "Silent, with no samples coming",
    ),
    ...about(
      streams.filter(blindness),
      (s) => `has been blind ${blindness(s)}`,
      "Blind, and finding nothing",
    ),
    ...about(
      streams.filter((s) => s.state === "degraded" && !blindness(s)),
      (s) => `is degraded: ${faults(s) || "see the notices"}`,
      "Degraded",
    ),
    ...about(
      streams.filter((s) => s.losing),
      () => "lost samples in the last minute",
      "Lost samples in the last minute",
    ),
  ];
}

function headline({ servers, streams }, warnings) {
  const having = (state) => streams.filter((stream) => stream.state === state).length;
  const away = servers.filter((server) => ["silent", "refused"].includes(server.state));
  const alarms = streams.filter((stream) => stream.alarm);
  if (away.length === servers.length) {
    return [
      "silent",
      away[0].state === "refused"
        ? "Refused by the server"
        : servers.length > 1
          ? "All servers are silent"
          : "The server is silent",
    ];
  }
  if (alarms.length) return ["alarm", `Alarm on ${names(alarms.map((stream) => stream.label))}`];
  if (away.length) return ["silent", `${away.length} of ${servers.length} servers silent`];
  if (having("silent")) return ["silent", `${count(having("silent"), "stream")} silent`];
  const blind = streams.filter(blindness);
  if (blind.length) return ["degraded", `${count(blind.length, "stream")} blind`];
  if (warnings.length) return ["degraded", "Needs attention"];
  if (servers.some((server) => server.state === "waiting")) return ["unknown", "Waiting for the server…"];
  if (having("ended") === streams.length) return ["ended", "No stream is running"];
  const watches = streams.some(({ state, model }) => state === "watching" || (state === "training" && model));
  return watches ? ["watching", "All is well"] : ["training", "Learning the background"];
}

function show(state, text, warnings) {
  setState($("banner"), state);
  setText($("headline"), text);
  document.title = `${text} · Faintwatch`;
  const rest = warnings.length - MOST_WARNINGS;
  const lines = rest > 1 ? [...warnings.slice(0, MOST_WARNINGS), `And ${rest} more warnings.`] : warnings;
  reconcile(
    $("warnings"),
    [...lines.entries()],
    ([index]) => index,
    () => element("li"),
    (node, [, line]) => setText(node, line),
  );
}

export function showSummary(board) {
  const { servers, streams } = board;
  const warnings = [...servers.flatMap(serverWarnings), ...streamWarnings(streams)];
  show(...headline(board, warnings), warnings);
  setText(
    $("servers"),
    servers.length > 3 ? count(servers.length, "server") : servers.map((s) => s.name).join(" · "),
  );
  const tally = Object.keys(STATES).map((state) => [
    state,
    streams.filter((s) => shownState(s) === state).length,
  ]);
  reconcile(
    $("counts"),
    streams.length > 1 ? tally.filter(([, n]) => n) : [],
    ([state]) => state,
    () => element("span", {}, icon(), span("")),
    (node, [state, n]) => {
      setState(node, state);
      setText(node.lastChild, `${n} ${STATES[state].toLowerCase()}`);
    },
  );
}

export function showCutOff(seconds) {
  show("silent", "This page is cut off", [
    `No answer from the dashboard for ${ago(seconds)}. What is shown is old. Trying again…`,
  ]);
  $("counts").replaceChildren();
}
