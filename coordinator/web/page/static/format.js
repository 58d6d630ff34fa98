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

export function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
