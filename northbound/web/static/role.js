// The role of a redundant bridge, and its partners.

import { $, setText } from "./dom.js";
import { moment } from "./format.js";

const WORDS = { active: "Active", standby: "Standby", "no contact": "No contact with etcd", maintenance: "Held for maintenance" };

export const word = (pair) => WORDS[pair.role];
export const isStandby = (pair) => Boolean(pair) && pair.role !== "active";

export function show(pair) {
  $("#role").hidden = !pair;
  $("#standby").hidden = !isStandby(pair);
  if (!pair) return;
  const partners = pair.partners.map(({ name, role }) => `${name}: ${role}`);
  setText($("#role"), `${pair.name}: ${word(pair)}`);
  $("#role").title = [`Since ${moment(pair.since)}: ${pair.reason}`, ...partners].join("\n");
  setText($("#standby"), `${word(pair)} (${pair.reason}). This bridge serves no values, and takes no writes.`);
  $("#standby").classList.toggle("mild", pair.role !== "no contact");
}

export function blank() {
  show(null);
}
