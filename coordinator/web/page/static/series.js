// How a series is written: in a link, and for people. It is { name, labels, window }.

export const pairsOf = ({ labels = {} }) => Object.entries(labels).map(([key, value]) => `${key}=${value}`);

/** The parameters that choose it, in the page's address and in a poll alike. */
export function queryOf(series) {
  const query = new URLSearchParams({ counter: series.name });
  for (const pair of pairsOf(series)) query.append("label", pair);
  if (series.window) query.set("window", series.window);
  return String(query);
}
