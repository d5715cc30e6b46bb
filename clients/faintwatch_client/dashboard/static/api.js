// Requests to the dashboard's process.

import { setText } from "./dom.js";

const CHANGE_TIMEOUT_MS = 130000; // Learning a signature may wait behind other streams' training.

let token = null;

// A change must carry this. A read-only dashboard gives none.
export function setToken(given) {
  token = given;
  document.body.classList.toggle("may-change", Boolean(token));
}

export function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  return `api/${path}?${new URLSearchParams(given)}`;
}

async function answer(request) {
  const response = await request;
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

export const get = (path, query, timeoutMs = 8000) =>
  answer(fetch(url(path, query), { signal: AbortSignal.timeout(timeoutMs) }));

export const change = (server, op, fields) =>
  answer(
    fetch(url(`${server}/${op}`), {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-Faintwatch-Token": token },
      body: JSON.stringify(fields),
      signal: AbortSignal.timeout(CHANGE_TIMEOUT_MS),
    }),
  );

// Puts the server's answer, or an error, into a node as a sentence.
export function showOutcome(node, outcome) {
  node.classList.toggle("failed", outcome instanceof Error);
  setText(node, outcome ? `${outcome instanceof Error ? "That failed: " : ""}${outcome.message}.` : "");
}

// JavaScript's numbers cannot hold nanoseconds since 1970, and print large ones with an exponent.
export const nanoseconds = (seconds) => BigInt(Math.round(seconds * 1e3)) * 1000000n;
