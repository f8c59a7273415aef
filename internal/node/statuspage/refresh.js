// @ts-check
"use strict";

const interval = 2000, patience = 8000; // milliseconds

/**
 * Swaps in a fresh page, and keeps what the reader has selected or scrolled to.
 * @returns {Promise<void>}
 */
async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(patience) });
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const main = fresh.querySelector("main");
  if (!response.ok || !main) throw new Error(response.statusText);
  document.title = fresh.title;
  if (getSelection()?.type === "Range") return;
  const offsets = Array.from(document.querySelectorAll(".scrolls"), (box) => box.scrollLeft);
  document.querySelector("main")?.replaceWith(main);
  main.querySelectorAll(".scrolls").forEach((box, i) => { box.scrollLeft = offsets[i] ?? 0; });
}

/** @returns {Promise<void>} */
async function keepFresh() {
  if (!document.hidden) {
    const answered = await refresh().then(() => true, () => false);
    document.getElementById("stale")?.toggleAttribute("hidden", answered);
  }
  setTimeout(keepFresh, interval);
}

setTimeout(keepFresh, interval);
