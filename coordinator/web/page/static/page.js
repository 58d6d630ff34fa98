// Polls the coordinator, and says so when that fails.

import { pointsHeld, showChosen } from "./chosen.js";
import { byId, setNote, setText } from "./dom.js";
import { percent, timeOfDay } from "./format.js";
import { showCost, showCounters, showQuotas, showSites } from "./panels.js";
import { pairsOf, queryOf } from "./series.js";

const POLL_MS = 400;
const MAX_POLL_MS = 3000;
const TIMEOUT_MS = 5000;
const TYPING_MS = 150;
// More chooses no series, and could make the request too long to be answered.
const MAX_CHOICE_LENGTH = 5000;

let timer;
let latestPoll = 0;
let lastHeard = null;
let shown = null;

function wantedChoice() {
  const given = [...new URLSearchParams(location.hash.slice(1))];
  const choice = new URLSearchParams(given.filter(([key]) => ["counter", "label", "window"].includes(key)));
  return choice.get("counter") ? new URLSearchParams(String(choice).slice(0, MAX_CHOICE_LENGTH)) : null;
}

function pollIn(ms) {
  clearTimeout(timer);
  timer = setTimeout(poll, ms);
}

async function fetchState(choice, query) {
  // Built from the origin, as fetch refuses an address that holds a password.
  const url = new URL(`page/state?${choice}&${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw Object.assign(new Error((await response.text()).trim()), { status: response.status });
  return response.json();
}

async function poll() {
  if (document.hidden) return;
  const number = ++latestPoll;
  const started = performance.now();
  const wanted = wantedChoice();
  // The page stays with the series that it chose, even if another becomes the busiest.
  const choice = wanted ?? (shown ? `${queryOf(shown)}&by_default` : "");
  const outcome = await fetchState(choice, { search: byId("search").value, ...pointsHeld() }).catch((error) => error);
  if (number !== latestPoll) return;

  // A coordinator that is slow to answer is asked less often.
  pollIn(Math.min(MAX_POLL_MS, Math.max(POLL_MS, 10 * (performance.now() - started))));
  if (outcome instanceof Error) showLost(outcome);
  else show(outcome, wanted);
}

function show(state, wanted) {
  lastHeard = Date.now();
  shown = state.chosen;
  document.title = shown ? `${[shown.name, ...pairsOf(shown)].join(" ")} · Tallywire` : "Tallywire";
  document.body.classList.remove("lost");
  document.querySelector("main").hidden = false;
  setNote(byId("link"), "Live", "good");
  setNote(byId("notice"), state.fault ? `The coordinator ${state.fault}. See its log.` : "");
  setText(byId("settings"), `${state.protocol}, ε = ${percent(state.epsilon)}`);
  byId("nothing").hidden = Boolean(state.chosen);
  setText(byId("nothing-title"), wanted ? `Nothing to show for “${wanted.get("counter")}”` : "No counters yet");
  setNote(byId("problem"), state.problem ?? "");
  showCounters(state);
  showQuotas(state);
  showSites(state);
  showCost(state);
  showChosen(state);
}

function showLost({ status, message }) {
  const causes = {
    401: "The coordinator refuses the token; reload to give another.",
    // A proxy's page is no cause to show.
    503: message.startsWith("<") ? null : `The coordinator cannot answer: ${message.slice(0, 200)}.`,
  };
  const cause = causes[status] ?? "Lost the coordinator; still trying.";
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
