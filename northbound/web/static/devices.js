// Each device's health, in words.

import * as dialog from "./dialog.js";
import { $, make, repeat, setText } from "./dom.js";
import { count } from "./format.js";
import { change, refresh } from "./link.js";
import { place } from "./place.js";

const WORDS = {
  online: "Online", degraded: "Degraded", slow: "Overrunning", offline: "Offline", unknown: "Connecting", disabled: "Disabled",
  standby: "Standby",
};
const MOST_STATIONS = 8;
const MOST_COMMENT = 500;

function create() {
  const name = make("button", "plain name");
  name.title = "Show its tags";
  name.addEventListener("click", () => {
    place.set("view", "tags");
    place.set("search");
    place.set("faulty");
    place.set("open", name.textContent);
    place.set("device", name.textContent);
    $("#scroller").scrollTop = 0;
    refresh();
  });
  const head = make("div", "head", name, make("span", "quiet driver"), make("span", "state"));
  const lines = ["description", "quiet figures", "trouble", "error"].map((className) => make("p", className));
  const button = make("button", "plain switch");
  const card = make("li", "", head, ...lines, button);
  button.addEventListener("click", () => beginSwitch(card.device));
  return card;
}

function beginSwitch({ name, disabled }) {
  const [verb, effect] = disabled
    ? ["Enable", "The bridge opens the device, and polls it again."]
    : ["Disable", "The bridge closes the device until it is enabled, also through a restart. Its tags turn Bad, "
      + "writes are refused, and its watchdog may drop its outputs."];
  const comment = dialog.textBox("comment", MOST_COMMENT);
  dialog.open(`${verb} ${name}?`, [make("p", "", effect), dialog.field("Comment", comment)], verb, async () => {
    try {
      const answer = await change("switch", { device: name, enabled: Boolean(disabled), comment: comment.value });
      if (answer.ok) dialog.finish("good", `${name} is ${verb.toLowerCase()}d.`);
      else dialog.finish("bad", answer.message);
    } catch (error) {
      dialog.finish("uncertain", `${dialog.trouble(error)} Look at the device’s card for its state.`);
    }
  });
}

function troubles({ stations, tags, overrunning }) {
  const silent = Object.keys(stations).filter((name) => stations[name] === false);
  const more = silent.length > MOST_STATIONS ? ` and ${silent.length - MOST_STATIONS} more` : "";
  return [
    silent.length && `Offline: ${silent.slice(0, MOST_STATIONS).join(", ")}${more}`,
    tags.bad && `${count(tags.bad, "tag")} Bad`,
    tags.uncertain && `${count(tags.uncertain, "tag")} Uncertain`,
    overrunning && "Values are older than the mapping asks",
  ].filter(Boolean);
}

function state(device) {
  if (device.disabled) return "disabled";
  if (device.standby && !device.online) return "standby";
  if (!device.online) return device.online === null ? "unknown" : "offline";
  if (device.tags.bad || Object.values(device.stations).includes(false)) return "degraded";
  return device.overrunning ? "slow" : "online";
}

function fill(card, device) {
  const { counts, online } = device;
  const milliseconds = device.scan_time * 1000;
  const figures = [
    count(Object.values(device.tags).reduce((sum, number) => sum + number), "tag"),
    online && !device.derived && `scan ${milliseconds.toFixed(milliseconds < 10 ? 1 : 0)} ms`,
    !device.derived && count(counts.errors, "error"),
    counts.overruns && count(counts.overruns, "overrun"),
  ];
  card.device = device;
  card.className = state(device);
  $(".switch", card).hidden = !device.may_switch;
  setText($(".switch", card), device.disabled ? "Enable…" : "Disable…");
  setText($(".name", card), device.name);
  setText($(".driver", card), device.driver);
  setText($(".state", card), WORDS[card.className]);
  setText($(".description", card), device.description);
  setText($(".figures", card), figures.filter(Boolean).join(" · "));
  $(".figures", card).title = Object.entries(counts).map(([name, number]) => `${name}: ${number}`).join("\n");
  setText($(".trouble", card), online ? troubles(device).join(" · ") : "");
  setText($(".error", card), !device.standby && device.last_error ? `${online ? "Last error: " : ""}${device.last_error}` : "");
}

export function show(cards, standby) {
  for (const device of cards) device.standby = standby;
  repeat($("#devices"), cards, create, fill);
  const devices = cards.filter((device) => !device.derived);
  const number = (wanted) => devices.filter((device) => state(device) === wanted).length;
  const [offline, degraded, slow, disabled] = ["offline", "degraded", "slow", "disabled"].map(number);
  const online = `${number("online") + degraded + slow} of ${count(devices.length, "device")} online`;
  const others = [degraded && `${degraded} degraded`, slow && `${slow} overrunning`, disabled && `${disabled} disabled`];
  setText($("#summary"), standby ? "No device is open" : [online, ...others].filter(Boolean).join(", "));
  $("#summary").className = offline ? "bad" : degraded || slow ? "uncertain" : "";
}

export function blank() {
  setText($("#summary"), "");
  for (const card of $("#devices").children) {
    card.className = "unknown";
    setText($(".state", card), "Unknown");
    $(".switch", card).hidden = true;
    for (const line of [".figures", ".trouble", ".error"]) setText($(line, card), "");
  }
}

// On a narrow screen the cards are small until the user asks for more.
$("#details").addEventListener("click", ({ target }) => {
  target.ariaExpanded = $("aside").classList.toggle("detailed");
  setText(target, target.ariaExpanded === "true" ? "Hide details" : "Details of the devices");
});
