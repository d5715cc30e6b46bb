// Asks for a snapshot twice a second, and hands it to each part of the page.

import { showAlarms } from "./alarms.js";
import { get, setToken } from "./api.js";
import { $, choices, choose, element, reconcile, setText } from "./dom.js";
import { updateEvent } from "./event.js";
import { clock } from "./format.js";
import { showHistory } from "./history.js";
import { showLive } from "./live.js";
import { showSensitivity } from "./sensitivity.js";
import { showStreams } from "./streams.js";
import { showCutOff, showSummary } from "./summary.js";
import { restyle } from "./theme.js";
import { takeVerdict } from "./verdicts.js";

const POLL_MS = 500;
const CUT_OFF_AFTER_S = 2;

let board = null;
let answeredAt = performance.now();

// A stream goes by its name, unless two servers have one of that name.
function label({ servers, streams }) {
  const uses = new Map();
  for (const { stream } of streams) uses.set(stream, (uses.get(stream) ?? 0) + 1);
  for (const s of streams)
    s.label = uses.get(s.stream) > 1 ? `${s.stream} @ ${servers[s.server].name}` : s.stream;
}

function showNotices({ notices, servers }) {
  const row = ({ time_s, stream, server, message }) => {
    const time = element("span", { className: "muted" }, clock(time_s));
    return element("li", {}, time, " ", element("strong", {}, stream || servers[server].name), " ", message);
  };
  reconcile($("notices"), notices.toReversed(), (notice) => `${notice.id}/${notice.time_s}`, row);
  $("no-notices").hidden = notices.length > 0;
}

const showStreamsAndPlot = () => board && showLive(showStreams(board.streams, showStreamsAndPlot));

async function poll() {
  setText($("clock"), clock(Date.now() / 1e3));
  try {
    board = await get("state", {}, 4000);
    label(board);
    setToken(board.token);
    board.verdicts.forEach(takeVerdict);
    showSummary(board);
    showAlarms(board);
    updateEvent(board);
    showHistory(board);
    showSensitivity(board);
    showNotices(board);
    await showStreamsAndPlot();
    answeredAt = performance.now();
  } catch (error) {
    // Whatever went wrong, the page must not go on saying that all is well.
    console.warn(error);
    const quiet = (performance.now() - answeredAt) / 1e3;
    if (quiet > CUT_OFF_AFTER_S) {
      showCutOff(quiet);
      for (const stream of board?.streams ?? []) Object.assign(stream, { state: "unknown", alarm: false });
      showStreamsAndPlot();
    }
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function applyTheme() {
  document.documentElement.dataset.theme = $("theme").value;
  restyle();
}

$("theme").value = ["light", "dark"].includes(choices.get("theme")) ? choices.get("theme") : "";
$("theme").addEventListener("change", () => {
  choose("theme", $("theme").value);
  applyTheme();
});
$("find").addEventListener("input", showStreamsAndPlot);
applyTheme();
poll();
