// Puts the views together, and shows the state of the link: live, lost, or waiting for a password.

import * as actions from "./actions.js";
import * as alarms from "./alarms.js";
import * as devices from "./devices.js";
import { $, setText } from "./dom.js";
import { clock, duration, moment } from "./format.js";
import { Refusal, ask, follow, refresh } from "./link.js";
import { clients, events, writes } from "./lists.js";
import { place } from "./place.js";
import * as role from "./role.js";
import * as tags from "./tags.js";
import * as trace from "./trace.js";
import * as trend from "./trend.js";
import * as write from "./write.js";

const views = { tags, alarms, actions, clients, writes, events, trace };
const form = $("#sign-in");
let last = null;
/** The user has asked for the form, where looking needs no password. */
let signingIn = false;

function setLink(state) {
  document.body.dataset.link = state;
  $("#lost").hidden = state !== "lost";
  form.hidden = state !== "refused" && !signingIn;
  $("#stay-out").hidden = state === "refused";
  if (state === "live") return;
  for (const part of [devices, tags, trend, clients, alarms, write, role]) part.blank();
  alarms.showCount(null);
  $("#notice").hidden = $("#sign-out").hidden = $("#ask-sign-in").hidden = true;
  setText($("#clock"), "");
  document.title = state === "lost" ? "No connection · fieldbridge" : "fieldbridge";
}

async function load() {
  const name = Object.hasOwn(views, place.get("view")) ? place.get("view") : "tags";
  if ($(`#${name}`).hidden) views[name].blank?.(); // what it holds is from when it was last on show
  for (const button of document.querySelectorAll("nav button")) {
    button.ariaCurrent = button.dataset.view === name;
    $(`#${button.dataset.view}`).hidden = button.dataset.view !== name;
  }
  const [overview, ...shows] = await Promise.all([ask("overview"), views[name].load(), trend.load(), write.load()]);
  return () => {
    if (last && last.version !== overview.version) location.reload();
    last = overview;
    setLink("live");
    showHeader(overview);
    role.show(overview.redundancy);
    devices.show(overview.devices, role.isStandby(overview.redundancy));
    alarms.showCount(overview.alarms);
    tags.adapt(overview);
    $("[data-view=actions]").hidden = !overview.write;
    trace.offer(overview.devices.map((device) => device.name));
    for (const show of shows) show();
  };
}

function showHeader(overview) {
  const { mapping, host, version, started, now, user, refused_reload: refusal, faults, simulated } = overview;
  const { mapping_path: path, mapping_sha256: hash, file_differs: differs } = overview;
  const marks = [simulated && "Simulation", role.isStandby(overview.redundancy) && role.word(overview.redundancy)];
  document.title = [...marks.filter(Boolean), mapping, "fieldbridge"].join(" · ");
  $("#simulated").hidden = !simulated;
  setText($("#about"), `${path} · ${hash.slice(0, 12)} · up ${duration(now - started)}`);
  $("#about").title = `${path}\nSHA-256 ${hash}\nVersion ${version} on ${host}, since ${moment(started)}`;
  setText($("#clock"), clock(now));
  $("#sign-out").hidden = !user;
  setText($("#sign-out"), `Sign out ${user}`);
  $("#sign-out").title = overview.rights;
  $("#ask-sign-in").hidden = Boolean(user) || !overview.write;
  const notices = [...faults, ...(overview.redundancy?.warnings ?? [])];
  if (refusal) notices.push("The changed mapping was refused, and the one before still runs.", refusal);
  else if (differs) notices.push("The mapping’s file differs from the mapping in force. Reload the bridge to take it.");
  $("#notice").hidden = !notices.length;
  setText($("#notice"), notices.join("\n"));
}

function stale() {
  if (["lost", "refused"].includes(document.body.dataset.link)) return;
  const since = last ? ` since ${moment(last.now)}` : "";
  setText($("#lost"), `No answer from the bridge${since}. Values are hidden until it answers again.`);
  setLink("lost");
}

function failed(error) {
  if (error instanceof Refusal && error.status === 401) {
    if (document.body.dataset.link === "refused") return;
    setLink("refused");
    form.elements.user.focus();
  } else if (!(error instanceof Refusal || ["TypeError", "TimeoutError", "AbortError"].includes(error.name))) {
    console.error(error);
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const body = JSON.stringify({ name: form.elements.user.value.trim(), password: form.elements.password.value });
  form.elements.password.value = "";
  setText($("#refusal"), "");
  try {
    await ask("session", [], { method: "POST", headers: { "Content-Type": "application/json" }, body });
    signingIn = false;
    refresh();
  } catch (error) {
    setText($("#refusal"), error instanceof Refusal ? error.message : "The bridge does not answer.");
  }
});

function askToSignIn(wanted) {
  signingIn = wanted;
  form.hidden = !wanted;
  if (wanted) form.elements.user.focus();
}

$("#ask-sign-in").addEventListener("click", () => askToSignIn(true));
$("#stay-out").addEventListener("click", () => askToSignIn(false));

$("#sign-out").addEventListener("click", async () => {
  await ask("session", [], { method: "DELETE" });
  location.reload();
});

$("nav").addEventListener("click", ({ target }) => {
  if (!target.dataset.view) return;
  place.set("view", target.dataset.view);
  refresh();
});

addEventListener("hashchange", refresh);
follow({ load, stale, failed });
