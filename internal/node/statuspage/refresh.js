// @ts-check
"use strict";

// This script keeps the status page current. The node renders the whole page, so the script
// only fetches it again and swaps in the new <main>.

const refreshIntervalMs = 2000;
const fetchTimeoutMs = 8000;

/**
 * Fetches the page and shows it. Tables keep their scroll positions, and while
 * the reader has text selected only the title changes. It throws if the node does not answer.
 * @returns {Promise<void>}
 */
async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(fetchTimeoutMs) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const main = page.querySelector("main");
  if (!response.ok || !main) throw new Error(response.statusText);
  document.title = page.title;
  if (getSelection()?.type === "Range") return;
  const offsets = Array.from(document.querySelectorAll(".scrolls"), (box) => box.scrollLeft);
  document.querySelector("main")?.replaceWith(main);
  main.querySelectorAll(".scrolls").forEach((box, i) => { box.scrollLeft = offsets[i] ?? 0; });
}

/**
 * Refreshes the page whenever it is visible, and shows the banner #stale while the node does not answer.
 * @returns {Promise<void>}
 */
async function refreshForever() {
  if (!document.hidden) {
    const answered = await refresh().then(() => true, () => false);
    document.getElementById("stale")?.toggleAttribute("hidden", answered);
  }
  setTimeout(refreshForever, refreshIntervalMs);
}

setTimeout(refreshForever, refreshIntervalMs);
