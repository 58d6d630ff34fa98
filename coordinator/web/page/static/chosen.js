// The card of the chosen counter: its figures, and its history.

import { drawCharts, errorOf, isBeyond } from "./chart.js";
import { byId, setNote, setText } from "./dom.js";
import { percent, plural, signedPercent, timeOfDay, whole } from "./format.js";

// The chart stops this long after the last change, so that a finished run keeps its width.
const IDLE_MS = 3000;

const charts = { totals: byId("totals"), errors: byId("errors") };
let points = [];
let shown = null;
let pointerX = null;

/** The time from which the points of the counter of that name are still needed. */
export function neededSince(name) {
  return shown?.chosen.name === name ? points.at(-1).ms : 0;
}

/** Returns false if the points do not continue those that it has, and all must be fetched. */
export function showChosen(state, sinceMs) {
  const { chosen } = state;
  byId("chosen").hidden = !chosen;
  const fresh = chosen?.points.map(([ms, estimate, low, high, truth]) => ({ ms, estimate, low, high, truth }));
  if (!chosen || (sinceMs && (chosen.generation !== shown?.chosen.generation || !fresh.length))) {
    shown = null;
    return !chosen;
  }
  points = [...points.filter(({ ms }) => ms >= chosen.first_ms && ms < sinceMs), ...fresh];
  shown = state;
  showFigures(chosen);
  showAttack(state);
  draw();
  return true;
}

function showFigures(chosen) {
  setText(byId("name"), chosen.name);
  setText(byId("estimate"), whole(chosen.estimate));
  byId("estimate").classList.toggle("long", chosen.estimate.length > 10);
  const band = `Band: ${whole(chosen.low)} to ${whole(chosen.high)}`;
  const range = chosen.bounded ? band : `At least ${whole(chosen.low)}`;
  setText(byId("range"), chosen.exact ? "Exact" : range);
  setText(byId("probability"), chosen.step === 1 ? "1" : `1 in ${whole(chosen.step)}`);
  setText(byId("rounds"), whole(chosen.rounds));
  const missing = ["stale", "lost"]
    .filter((kind) => chosen[`${kind}_sites`])
    .map((kind) => plural(chosen[`${kind}_sites`], `${kind} site`))
    .join(" and ");
  const doubt = `The band does not cover what ${missing || "other sites"} may have counted.`;
  setNote(byId("doubt"), chosen.bounded ? "" : doubt);
}

function showAttack({ chosen, epsilon }) {
  const attacked = points.filter((point) => point.truth);
  const latest = points.at(-1);
  byId("attack").hidden = byId("truth-key").hidden = !attacked.length;
  for (const element of document.querySelectorAll(".with-truth")) element.hidden = !latest.truth;
  if (!attacked.length) return;

  // The mean tells chance from an attack that works, which pushes the error one way.
  const errors = attacked.map(errorOf);
  const mean = errors.reduce((a, b) => a + b) / errors.length;
  const beyond = attacked.filter(isBeyond).length;
  const record = `${whole(beyond)} of ${plural(attacked.length, "reading")} beyond ε`;
  setText(byId("record"), `mean ${signedPercent(mean)}; ${record}`);
  if (latest.truth) {
    const [word, tone] = isBeyond(latest) ? ["beyond", "bad"] : ["within", "good"];
    setText(byId("truth"), whole(chosen.true_count));
    setNote(byId("verdict"), `${signedPercent(errorOf(latest))}, ${word} ±${percent(epsilon)}`, tone);
  }
}

function draw() {
  if (!shown) return;
  const latest = points.at(-1);
  const idle = shown.now_ms - latest.ms > IDLE_MS;
  const end = { ...latest, ms: idle ? latest.ms + IDLE_MS : shown.now_ms };
  const pointed = drawCharts(charts, [...points, end], shown.epsilon, pointerX);
  const rest = idle ? `No change since ${timeOfDay(latest.ms)}` : "";
  setText(byId("moment"), pointed ? describe(pointed) : rest);
}

function describe(point) {
  const truth = point.truth ? `, true ${whole(point.truth)} (${signedPercent(errorOf(point))})` : "";
  return `${timeOfDay(point.ms)}: ${whole(point.estimate)}${truth}`;
}

for (const svg of Object.values(charts)) {
  for (const type of ["pointermove", "pointerdown", "pointerleave"]) {
    svg.addEventListener(type, (event) => {
      pointerX = type === "pointerleave" ? null : event.clientX - svg.getBoundingClientRect().left;
      draw();
    });
  }
}
addEventListener("resize", draw);
