// The card of the chosen series or sum: its figures, and its history.

import { drawCharts, errorOf, isBeyond } from "./chart.js";
import { byId, setNote, setRows, setText } from "./dom.js";
import { percent, plural, signedPercent, timeOfDay, whole } from "./format.js";
import { queryOf } from "./series.js";
import { showWindows } from "./windows.js";

// The chart stops this long after the last change, so that a finished run keeps its width.
const IDLE_MS = 3000;

const charts = { totals: byId("totals"), errors: byId("errors") };
let points = [];
let shown = null;
let pointerX = null;

/** Tells the coordinator which points need not be sent again. */
export const pointsHeld = () => (shown ? { trace_id: shown.chosen.trace_id, since_ms: points.at(-1).ms } : {});

export function showChosen(state) {
  const { chosen } = state;
  byId("chosen").hidden = !chosen;
  const continues = chosen && chosen.trace_id === shown?.chosen.trace_id;
  shown = chosen && state;
  if (!chosen) return;
  const fresh = chosen.points.map(([ms, estimate, low, high, truth]) => ({ ms, estimate, low, high, truth }));
  points = [...points.filter(({ ms }) => continues && ms >= chosen.first_ms && ms < fresh[0].ms), ...fresh];
  showTitle(chosen);
  showFigures(chosen);
  showAttack(state);
  showWindows(chosen);
  draw();
}

/** The name leads to the sum of all its series, and a label to the sum of those that have it. */
function showTitle(chosen) {
  const { name, window, labels = {} } = chosen;
  setText(byId("name"), name);
  if (chosen.labels) byId("name").href = `#${queryOf({ name, window })}`;
  else byId("name").removeAttribute("href");
  setRows(byId("labels"), "label-row", Object.entries(labels), (row, [key, value]) => {
    setText(row.firstChild, `${key}=${value}`);
    row.firstChild.href = `#${queryOf({ name, window, labels: { [key]: value } })}`;
  });
  const sum = chosen.labels ? "Sum of the series with these labels" : "Sum of all its series";
  const scope = [chosen.is_sum && sum, window && `${chosen.is_sum ? "in" : "In"} this window of ${window}`];
  setNote(byId("scope"), scope.filter(Boolean).join(", "));
}

function showFigures(chosen) {
  setText(byId("estimate"), whole(chosen.estimate));
  byId("estimate").classList.toggle("long", chosen.estimate.length > 10);
  const band = `Band: ${whole(chosen.low)} to ${whole(chosen.high)}`;
  const range = chosen.bounded ? band : `At least ${whole(chosen.low)}`;
  setText(byId("range"), chosen.exact ? "Exact" : range);
  byId("figures").hidden = !chosen.step;
  if (chosen.step) {
    setText(byId("probability"), chosen.step === 1 ? "1" : `1 in ${whole(chosen.step)}`);
    setText(byId("rounds"), whole(chosen.rounds));
  }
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
