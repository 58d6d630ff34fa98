// A windowed series' past windows, as bars.

import { drawBars } from "./chart.js";
import { byId, setNote, setText } from "./dom.js";
import { whole, windowNames } from "./format.js";

const svg = byId("bars");
let shown = null;
let pointerX = null;

export function showWindows(chosen) {
  shown = chosen.windows && chosen;
  byId("windows").hidden = !shown;
  if (!shown) return;
  setText(byId("windows-title"), `Windows of ${chosen.window}`);
  setNote(byId("windows-note"), chosen.windows.note);
  draw();
}

function draw() {
  if (!shown) return;
  const { bars, timezone } = shown.windows;
  const names = windowNames(shown.window, timezone);
  const describe = (bar) => {
    const claim = bar.bounded ? (bar.exact ? "" : "about ") : "at least ";
    return `${names.full(bar.start_ms)}: ${claim}${whole(bar.total)}${bar.final ? "" : ", unfinished"}`;
  };
  const pointed = drawBars(svg, bars, names.brief, pointerX);
  setText(byId("window-moment"), describe(pointed ?? bars.at(-1)));
  svg.setAttribute("aria-label", `The total of each window. ${bars.map(describe).join("; ")}`);
}

for (const type of ["pointermove", "pointerdown", "pointerleave"]) {
  svg.addEventListener(type, (event) => {
    // A finger leaves as soon as it has tapped.
    if (type === "pointerleave" && event.pointerType === "touch") return;
    pointerX = type === "pointerleave" ? null : event.clientX - svg.getBoundingClientRect().left;
    draw();
  });
}
addEventListener("resize", draw);
