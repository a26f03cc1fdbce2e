/* The book's search, in place of Sphinx's file of this name.
 *
 * It ranks the PASSAGES that search.py writes by Okapi BM25. The terms are the stems of words and
 * of pairs of adjacent words, so a phrase counts for more than its words apart. A passage need not
 * have every word, so a whole question can be typed. `Stemmer` and `stopwords` are Sphinx's.
 */
"use strict";

document.addEventListener("DOMContentLoaded", () => {
  const box = document.getElementById("search-results");
  const query = new URLSearchParams(location.search).get("q")?.trim();
  if (!box || !query) return;

  const [K1, B] = [1.2, 0.75]; // BM25's usual constants.
  const HEADING = 3; // A heading of the query's terms alone adds this much; the text at most 1.
  const MANUAL = 1.5; // The factor for a section of the manual.
  const MOST_RESULTS = 30;
  const EXCERPT = 36; // In words.
  const WORD = /[\p{L}\p{N}]+/gu;

  const stemmer = new Stemmer();
  const common = new Set(stopwords);
  const known = new Map();
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const count = (list, term) => list.filter((item) => item === term).length;

  /** A word's stem, the same for "behaviour" and "behavior", or "analyse" and "analyze". */
  function stem(word) {
    if (!known.has(word)) {
      const spelt = word.toLowerCase().replace(/(?<=\w{3})our/, "or");
      known.set(word, stemmer.stemWord(spelt.replace(/(?<=\w{3}[iy])s(?=e|ing|ation)/, "z")));
    }
    return known.get(word);
  }

  const stems = (text) => (text.match(WORD) ?? []).map(stem);
  const withPairs = (list) => [...list, ...list.slice(1).map((next, i) => `${list[i]} ${next}`)];
  const passages = PASSAGES.map((passage) => ({
    ...passage,
    inHeading: withPairs(stems(passage.heading)),
    inText: withPairs(stems(`${passage.page} ${passage.heading} ${passage.text}`)),
  }));

  /** The query's terms. A word that the book lacks stands for those that begin with it. */
  function queryTerms() {
    const vocabulary = [...new Set(known.values())];
    const words = query.toLowerCase().match(WORD) ?? [];
    const telling = words.filter((word) => !common.has(word));
    const typed = (telling.length ? telling : words).map(stem);
    const missing = typed.filter((term) => !vocabulary.includes(term));
    const longer = vocabulary.filter((word) => missing.some((term) => word.startsWith(term)));
    return new Set([...withPairs(typed), ...longer]);
  }

  /** Each term's inverse document frequency. */
  const weights = new Map(
    [...queryTerms()].map((term) => {
      const n = passages.filter((passage) => passage.inText.includes(term)).length;
      return [term, Math.log(1 + (passages.length - n + 0.5) / (n + 0.5))];
    }),
  );
  const meanLength = sum(passages.map((passage) => passage.inText.length)) / passages.length;

  function score({ inHeading, inText, manual }) {
    const damping = K1 * (1 - B + (B * inText.length) / meanLength);
    const share = inHeading.filter((term) => weights.has(term)).length / inHeading.length;
    const parts = [...weights].map(([term, weight]) => {
      const n = count(inText, term);
      const heading = inHeading.includes(term) ? (HEADING * (1 + share)) / 2 : 0;
      return weight * (n / (n + damping) + heading);
    });
    return sum(parts) * (manual ? MANUAL : 1);
  }

  /** The stretch of a text that has most of the query, from a sentence's start if one is near. */
  function excerpt(text) {
    const words = text.split(" ");
    const found = words.map((word) => stems(word).filter((term) => weights.has(term)));
    const worth = words.map((_, start) => {
      const terms = new Set(found.slice(start, start + EXCERPT - 6).flat());
      const opens = start === 0 || /[.?!]$/.test(words[start - 1]);
      return sum([...terms].map((term) => weights.get(term))) + (opens ? 0.01 : 0);
    });
    const start = worth.reduce((best, value, i) => (value > worth[best] + 1e-9 ? i : best), 0);
    const shown = words.slice(start, start + EXCERPT).join(" ");
    return `${start ? "… " : ""}${shown}${start + EXCERPT < words.length ? " …" : ""}`;
  }

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  /** A text as nodes, with the query's words marked. */
  const marked = (text) =>
    text
      .split(/([\p{L}\p{N}]+)/u)
      .map((piece, i) => (i % 2 && weights.has(stem(piece)) ? element("mark", {}, piece) : piece));

  function item({ address, page, heading, text }) {
    const link = element("a", { href: address }, heading);
    const where = element("span", { className: "page" }, page === heading ? "" : page);
    const context = element("p", { className: "context" }, ...marked(excerpt(text)));
    return element("li", {}, link, " ", where, context);
  }

  const results = passages
    .map((passage) => ({ ...passage, score: score(passage) }))
    .filter((passage) => passage.score > 0)
    .sort((a, b) => b.score - a.score);
  const shown = results.slice(0, MOST_RESULTS);
  const summary = results.length
    ? `Showing ${shown.length} of ${results.length} matching sections, the most relevant first.`
    : "No section has any of these words. Check their spelling, or try others.";
  document.querySelectorAll('input[name="q"]').forEach((input) => (input.value = query));
  box.append(
    element("p", { className: "search-summary", role: "status" }, summary),
    element("ul", { className: "search" }, ...shown.map(item)),
  );
});
