// Draws the charts. A point is { ms, estimate, low, high, truth }, and truth may be null.

import { fine, signedPercent, timeOfDay, whole } from "./format.js";

const MARGIN = { top: 8, right: 8, bottom: 22 };
const DIGIT_PIXELS = 7;
const TIME_LABEL_PIXELS = 70;
const TIME_STEPS_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600];

export const errorOf = (point) => (point.truth ? point.estimate / point.truth - 1 : null);
export const isBeyond = (point) => point.truth < point.low || point.truth > point.high;

/** An empty chart with its axes, on which points are then drawn. */
class Plot {
  constructor(svg, { from, to, left }, [bottom, top], ticks, timeLabels = clockLabels) {
    const { width, height } = svg.getBoundingClientRect();
    const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
    this.svg = svg;
    this.floor = floor;
    this.x = (ms) => left + ((ms - from) / (to - from)) * (right - left);
    this.y = (value) => floor - ((value - bottom) / (top - bottom)) * (floor - MARGIN.top);
    this.msAt = (x) => from + ((x - left) / (right - left)) * (to - from);

    svg.replaceChildren();
    for (const [value, label] of ticks) {
      this.path("grid", `M${left} ${this.y(value)}H${right}`);
      this.add("text", { x: left - 8, y: this.y(value) + 4, "text-anchor": "end" }, label);
    }
    for (const [ms, label] of timeLabels(from, to, right - left)) {
      const half = (DIGIT_PIXELS * label.length) / 2;
      if (this.x(ms) > width - half + 2 || this.x(ms) < half) continue;
      this.add("text", { x: this.x(ms), y: height - 5, "text-anchor": "middle" }, label);
    }
  }

  add(tag, attributes, text = "") {
    const element = document.createElementNS(this.svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
    this.svg.append(element);
  }

  path(kind, d) {
    this.add("path", { class: kind, d });
  }

  at(point, value) {
    return `${this.x(point.ms).toFixed(1)} ${this.y(value).toFixed(1)}`;
  }

  /** The line has a gap wherever the value is null. A point on its own becomes a dot. */
  line(kind, points, valueOf) {
    let d = "";
    let drawing = false;
    for (const point of points) {
      const value = valueOf(point);
      if (value !== null) d += drawing ? `L${this.at(point, value)}` : `M${this.at(point, value)}h0`;
      drawing = value !== null;
    }
    this.path(kind, d);
  }

  area(kind, points, lowOf, highOf) {
    const upper = points.map((point) => this.at(point, highOf(point)));
    const lower = points.map((point) => this.at(point, lowOf(point))).reverse();
    this.path(kind, `M${[...upper, ...lower].join("L")}Z`);
  }

  cursor(point) {
    if (point) this.path("cursor", `M${this.x(point.ms)} ${MARGIN.top}V${this.floor}`);
  }
}

function clockLabels(from, to, pixels) {
  const least = (to - from) / 1000 / Math.max(pixels / TIME_LABEL_PIXELS, 1);
  const seconds = TIME_STEPS_SECONDS.find((step) => step >= least) ?? 86400 * Math.ceil(least / 86400);
  const first = Math.ceil(from / 1000 / seconds);
  const length = Math.floor(to / 1000 / seconds) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * seconds * 1000).map((ms) => [ms, timeOfDay(ms)]);
}

/** Round values from at most `low` to at least `high`, each with its label. */
function totalTicks(low, high) {
  // The last term keeps the ticks of a huge, flat total further apart than a float's precision.
  const rough = Math.max((high - low) / 5, 1, high * 1e-12);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const flat = high - low < step ? 1 : 0;
  const first = Math.max(0, Math.floor(low / step) - flat);
  const length = Math.ceil(high / step) + flat - first + 1;
  const values = Array.from({ length }, (_, index) => (first + index) * step);
  const label = step * 1e6 >= values.at(-1) ? fine : whole;
  return values.map((value) => [value, label(value)]);
}

function errorTicks(epsilon, [bottom, top]) {
  // The band's edges would be printed over each other if it is thin.
  const values = top - bottom < 10 * epsilon ? [-epsilon, 0, epsilon] : [0];
  for (const edge of [bottom, top]) {
    if (Math.abs(edge) - epsilon > (top - bottom) / 5) values.push(edge);
  }
  return values.map((value) => [value, signedPercent(value)]);
}

const marginFor = (ticks) => 12 + DIGIT_PIXELS * Math.max(6, ...ticks.map(([, label]) => label.length));

/** Draws both charts on one time axis, and returns the point under `pointerX`, if there is one. */
export function drawCharts({ totals, errors }, points, epsilon, pointerX) {
  const values = points.flatMap((point) => [point.low, point.high, point.truth ?? point.low]);
  const ticks = totalTicks(Math.min(...values), Math.max(...values));
  const left = marginFor(ticks);
  const time = { from: Math.min(points[0].ms, points.at(-1).ms - 1000), to: points.at(-1).ms, left };

  const upper = new Plot(totals, time, [ticks[0][0], ticks.at(-1)[0]], ticks);
  upper.area("band", points, (point) => point.low, (point) => point.high);
  upper.line("estimate", points, (point) => point.estimate);
  upper.line("truth", points, (point) => point.truth);
  upper.line("latest", points.slice(-1), (point) => point.estimate);
  const pointed = pointerX === null ? null : nearest(points, upper.msAt(pointerX));
  upper.cursor(pointed);

  if (points.some((point) => point.truth)) {
    const all = [-1.25 * epsilon, 1.25 * epsilon, ...points.map(errorOf)];
    const range = [Math.min(...all), Math.max(...all)];
    const lower = new Plot(errors, time, range, errorTicks(epsilon, range));
    lower.area("allowed", [{ ms: time.from }, { ms: time.to }], () => -epsilon, () => epsilon);
    lower.line("estimate", points, errorOf);
    lower.line("beyond", points, (point) => (isBeyond(point) ? errorOf(point) : null));
    lower.cursor(pointed);
  }
  return pointed;
}

/** Draws a bar for each window, and returns the one under `pointerX`, if there is one. */
export function drawBars(svg, bars, nameOf, pointerX) {
  const ticks = totalTicks(0, Math.max(1, ...bars.map((bar) => Number(bar.total))));
  const time = { from: bars[0].start_ms, to: bars.at(-1).end_ms, left: marginFor(ticks) };
  const labels = (from, to, pixels) => {
    const all = bars.map((bar) => [(bar.start_ms + bar.end_ms) / 2, nameOf(bar.start_ms)]);
    const needed = DIGIT_PIXELS * Math.max(...all.map(([, label]) => label.length)) + 16;
    const every = Math.ceil((needed * bars.length) / Math.max(pixels, 1));
    return all.filter((_, index) => (bars.length - 1 - index) % every === Math.floor(every / 2));
  };
  // With room above the highest bar for its mark.
  const plot = new Plot(svg, time, [0, 1.06 * ticks.at(-1)[0]], ticks, labels);
  const ms = pointerX === null ? NaN : plot.msAt(pointerX);
  const pointed = bars.find((bar) => bar.start_ms <= ms && ms < bar.end_ms);
  for (const bar of bars) {
    const [start, end] = [plot.x(bar.start_ms), plot.x(bar.end_ms)];
    const [middle, half] = [(start + end) / 2, Math.min(0.38 * (end - start), 24)];
    // Any total at all stays visible, and so does the mark of an empty window that is unfinished.
    const top = Math.min(plot.y(Number(bar.total)), plot.floor - (bar.final && bar.total === "0" ? 0 : 2));
    const kinds = ["window", !bar.final && "unfinished", !bar.bounded && "unbounded", bar === pointed && "pointed"];
    plot.path(kinds.filter(Boolean).join(" "), `M${middle - half} ${plot.floor}V${top}h${2 * half}V${plot.floor}Z`);
    const size = Math.min(half, 4);
    if (!bar.bounded) plot.path("more", `M${middle - size} ${top - 3}h${2 * size}l${-size} -6Z`);
  }
  return pointed;
}

function nearest(points, ms) {
  return points.reduce((best, point) => (Math.abs(point.ms - ms) < Math.abs(best.ms - ms) ? point : best));
}
