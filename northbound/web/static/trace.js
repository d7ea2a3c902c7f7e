// One device's traffic, oldest at the top. The bridge traces only while this view keeps asking.

import { $, make, repeat, setText } from "./dom.js";
import { clock, count } from "./format.js";
import { ask, refresh } from "./link.js";
import { place } from "./place.js";

const KEPT = 500;
const WAYS = { tx: "sent", rx: "received", note: "" };
const [select, pause, sheet, body] = ["#traced", "#pause", "#trace .sheet", "#trace tbody"].map((id) => $(id));
let [device, cursor, paused] = ["", "", false];

export function offer(names) {
  repeat(select, names, () => make("option"), setText);
  const wanted = names.includes(place.get("device")) ? place.get("device") : (names[0] ?? "");
  if (select.value !== wanted) select.value = wanted;
  if (wanted === device) return;
  [device, cursor] = [wanted, ""];
  body.replaceChildren();
  setPaused(false);
  refresh();
}

export async function load() {
  if (!device || paused) return () => {};
  const asked = device;
  // A reload may have removed the device: the next overview then offers another.
  const answer = await ask("trace", { device, cursor }).catch((error) => {
    if (error.status !== 404) throw error;
  });
  return () => answer && asked === device && !paused && show(answer);
}

function show({ entries, missed, continues, cursor: next }) {
  const following = sheet.scrollHeight - sheet.scrollTop - sheet.clientHeight < 40;
  if (missed || (cursor && !continues)) {
    const words = missed ? `${count(missed, "message")} not shown` : "The trace was interrupted";
    body.append(make("tr", "", make("td"), make("td"), make("td"), make("td", "uncertain", words), make("td")));
  }
  cursor = next;
  body.append(...entries.map(line));
  while (body.rows.length > KEPT + 1) body.firstChild.remove();
  if (following) sheet.scrollTop = sheet.scrollHeight;
}

function line({ time, gap, direction, text, data, length }) {
  const cut = data.length < 3 * length - 1 ? ` … ${count(length, "byte")} in all` : "";
  const meaning = make("td", "", text);
  meaning.colSpan = length ? 1 : 2;
  return make(
    "tr",
    direction,
    make("td", "when quiet", clock(time, true)),
    make("td", "gap quiet", gap === null ? "" : (gap * 1000).toFixed(1)),
    make("td", "way", WAYS[direction]),
    meaning,
    ...(length ? [make("td", "quiet", data + cut)] : []),
  );
}

function setPaused(now) {
  paused = now;
  setText(pause, paused ? "Resume" : "Pause");
  setText($("#trace-note"), paused ? "Paused" : `The latest ${KEPT} messages`);
}

pause.addEventListener("click", () => {
  setPaused(!paused);
  refresh();
});
$("#clear").addEventListener("click", () => body.replaceChildren());
select.addEventListener("change", () => {
  place.set("device", select.value);
  refresh();
});
