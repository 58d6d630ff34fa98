const WHOLE = new Intl.NumberFormat("en");
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const FINE = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 7 });
const PERCENT = { style: "percent", maximumSignificantDigits: 3 };
const UNSIGNED = new Intl.NumberFormat("en", PERCENT);
const SIGNED = new Intl.NumberFormat("en", { ...PERCENT, signDisplay: "exceptZero" });
const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });

/** Takes a number or a string of digits, and loses none of them. */
export const whole = (amount) => WHOLE.format(BigInt(amount));
export const short = (amount) => SHORT.format(Number(amount));
export const fine = (amount) => FINE.format(amount);
/** In full for as long as that fits a table's column on a phone. */
export const cell = (amount) => (amount < 1e7 ? whole(amount) : short(amount));
export const percent = (share) => UNSIGNED.format(share);
export const signedPercent = (share) => SIGNED.format(share).replace("-", "−");
export const timeOfDay = (ms) => TIME.format(ms);
export const plural = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Two ways to name a window by its start. Days, weeks and months are those of its own time zone. */
export function windowNames(length, timezone) {
  const format = (options) => new Intl.DateTimeFormat("en-GB", options).format;
  const day = { day: "numeric", month: "short" };
  if (!["1d", "1w", "1mo"].includes(length)) {
    const time = { hour: "2-digit", minute: "2-digit", second: length.endsWith("s") ? "2-digit" : undefined };
    const full = format({ ...day, ...time });
    return { brief: length.endsWith("h") ? full : format(time), full };
  }
  const date = length === "1mo" ? { month: "short", year: "numeric" } : day;
  try {
    const brief = format({ ...date, timeZone: timezone });
    return { brief, full: (ms) => `${brief(ms)} (${timezone})` };
  } catch {
    // The browser does not know the zone, so it gives the moment in its own.
    return { brief: format(date), full: format({ dateStyle: "medium", timeStyle: "short" }) };
  }
}

export function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
