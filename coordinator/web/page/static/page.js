// Polls the coordinator, and says so when that fails.

import { neededSince, showChosen } from "./chosen.js";
import { byId, setNote, setText } from "./dom.js";
import { percent, timeOfDay } from "./format.js";
import { showCost, showCounters, showSites } from "./panels.js";

const POLL_MS = 400;
const MAX_POLL_MS = 3000;
const TIMEOUT_MS = 5000;
const TYPING_MS = 80;

let timer;
let latestPoll = 0;
let lastHeard = null;
let shownName = null;

const wantedName = () => new URLSearchParams(location.hash.slice(1)).get("counter") ?? "";

function pollIn(ms) {
  clearTimeout(timer);
  timer = setTimeout(poll, ms);
}

async function fetchState(query) {
  // Built from the origin, as fetch refuses an address that holds a password.
  const url = new URL(`page/state?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw Object.assign(new Error(response.statusText), { status: response.status });
  return response.json();
}

async function poll() {
  if (document.hidden) return;
  const number = ++latestPoll;
  const started = performance.now();
  // A longer name is no counter's, and could make the request too long to be answered.
  const counter = wantedName().slice(0, 201);
  const since = neededSince(counter || shownName);
  const outcome = await fetchState({ counter, search: byId("search").value, since_ms: since }).catch((error) => error);
  if (number !== latestPoll) return;

  // A coordinator that is slow to answer is asked less often.
  pollIn(Math.min(MAX_POLL_MS, Math.max(POLL_MS, 10 * (performance.now() - started))));
  if (outcome instanceof Error) showLost(outcome);
  else show(outcome, counter, since);
}

function show(state, counter, since) {
  lastHeard = Date.now();
  shownName = state.chosen?.name;
  document.title = shownName ? `${shownName} · Tallywire` : "Tallywire";
  document.body.classList.remove("lost");
  document.querySelector("main").hidden = false;
  setNote(byId("link"), "Live", "good");
  setNote(byId("notice"), state.fault ? `The coordinator ${state.fault}. See its log.` : "");
  setText(byId("settings"), `${state.protocol}, ε = ${percent(state.epsilon)}`);
  byId("nothing").hidden = Boolean(state.chosen);
  setText(byId("nothing-title"), counter ? `No counter is named “${counter}”` : "No counters yet");
  showCounters(state);
  showSites(state);
  showCost(state);
  if (!showChosen(state, since)) pollIn(0);
}

function showLost({ status }) {
  const cause = status === 401 ? "The coordinator refuses the token; reload to give another." : "Lost the coordinator; still trying.";
  document.body.classList.add("lost");
  setNote(byId("link"), "Offline", "bad");
  setNote(byId("notice"), lastHeard ? `${cause} These figures are from ${timeOfDay(lastHeard)}.` : cause);
  // Each further attempt would make the browser ask for the password again.
  if (status === 401) clearTimeout(timer);
}

byId("search").addEventListener("input", () => pollIn(TYPING_MS));
addEventListener("hashchange", () => {
  scrollTo({ top: 0 });
  pollIn(0);
});
document.addEventListener("visibilitychange", () => pollIn(0));
poll();
