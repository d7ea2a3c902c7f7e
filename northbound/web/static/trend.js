// One small plot for each chosen tag: its history if it is recorded, then the values that this page has seen.

import { $, make, setText } from "./dom.js";
import { clock, day, moment, reading, rounded } from "./format.js";
import { FRESH, Refusal, ask, refresh } from "./link.js";
import { place } from "./place.js";

export const MOST_PLOTS = 4;
const MOST_SAMPLES = 30000;
const DEFAULT_SPAN = "300";
const NO_HISTORY = { recorded: false, samples: [] };
const select = $("#span");
const plots = new Map();

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(name);

/** Samples are `[time, value]`, and hold until the next. A null value is a gap: Bad, or not known. */
class Plot {
  live = [];
  heard = 0;
  history = NO_HISTORY;
  due = { span: 0, time: 0 };
  shown = [];
  present = "";
  unit = "";

  constructor(name) {
    this.name = name;
    this.readout = make("span", "reading");
    this.source = make("span", "quiet end source");
    const close = make("button", "plain quiet", "✕");
    close.ariaLabel = `Stop plotting ${name}`;
    close.addEventListener("click", () => {
      place.toggle("plot", name, MOST_PLOTS);
      refresh();
    });
    this.canvas = make("div", "canvas");
    const caption = make("figcaption", "", make("span", "", name), this.readout, this.source, close);
    this.figure = make("figure", "", caption, this.canvas);
    $("#plots").append(this.figure);
    const line = { stroke: colour("--faint"), width: 1 };
    const axis = { stroke: colour("--quiet"), grid: line, ticks: { show: false }, font: "11px sans-serif" };
    this.chart = new uPlot({
      width: 100,
      height: 100,
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false }, sync: { key: "trend" } },
      series: [{}, { stroke: colour("--accent"), width: 1.5, points: { show: false } }],
      axes: [
        { ...axis, size: 22, space: 90, values: (_chart, times, _axis, _space, step) => times.map(timeLabel(step)) },
        { ...axis, size: axisWidth, space: 24, values: (_chart, values) => values.map((v) => +v.toPrecision(12)) },
      ],
      hooks: { setCursor: [() => this.tell()] },
    }, [[], []], this.canvas);
  }

  /** Not awaited: a slow disk must not hold up the live values. */
  async recall(span, now) {
    const changed = this.due.span !== span;
    if (!changed && now < this.due.time) return;
    const due = (this.due = { span, time: now + Math.max(span / 200, 3) });
    try {
      const history = await ask("history", { tag: this.name, span });
      if (this.due === due) this.history = history;
      if (changed) refresh();
    } catch (error) {
      this.history = { ...NO_HISTORY, fault: error instanceof Refusal ? error.message : "" };
    }
  }

  take(tag, now) {
    if (now < this.heard) [this.live, this.due.time] = [[], 0]; // the bridge's clock was set back
    if (this.live.length && now - this.heard > FRESH / 1000) this.live.push([this.heard, null]);
    const value = tag.number ?? null;
    if (this.live.at(-1)?.[1] !== value) this.live.push([now, value]);
    this.live.splice(0, this.live.length - MOST_SAMPLES);
    this.heard = now;
    this.unit = tag.unit ?? "";
    if (!tag.quality) this.present = "no such tag";
    else if (tag.grade === "bad") this.present = tag.quality;
    else this.present = `${reading(tag)} ${this.unit} ${tag.grade === "good" ? "" : tag.quality}`.trim();
    this.readout.className = `reading ${tag.grade ?? "bad"}`;
  }

  draw(span, height) {
    const [start, end] = [this.heard - span, this.heard];
    const seam = this.history.recorded ? Math.min(this.history.now, end) : start;
    const past = between(this.history.samples, start, seam);
    this.shown = [...past, ...between(this.live, Math.max(seam, start), Infinity)];
    const [times, values] = [[], []];
    this.shown.forEach(([time, value], index) => {
      times.push(time, this.shown[index + 1]?.[0] ?? end);
      values.push(value, value);
    });
    this.chart.batch(() => {
      this.chart.setSize({ width: Math.max(this.canvas.clientWidth, 100), height });
      this.chart.setData([times, values], false);
      this.chart.setScale("x", { min: start, max: end });
    });
    setText(this.source, this.history.fault || (this.history.recorded ? "recorded" : "live only"));
    this.source.title = this.history.fault || "A tag's past is kept if the mapping gives it `history: true`.";
    this.tell();
  }

  /** The present value, or the one under the mouse. */
  tell() {
    if (!this.chart || !(this.chart.cursor.left >= 0)) return setText(this.readout, this.present);
    const time = this.chart.posToVal(this.chart.cursor.left, "x");
    const value = this.shown.findLast((sample) => sample[0] <= time)?.[1] ?? null;
    setText(this.readout, `${value === null ? "no value" : `${rounded(value)} ${this.unit}`} at ${moment(time)}`);
  }

  remove() {
    this.chart.destroy();
    this.figure.remove();
  }
}

/** The samples from `start` to before `end`, beginning with the one that was in force at `start`. */
function between(samples, start, end) {
  const first = Math.max(samples.findLastIndex(([time]) => time <= start), 0);
  return samples.slice(first).map(([time, value]) => [Math.max(time, start), value]).filter(([time]) => time < end);
}

const timeLabel = (step) => (time) => (step >= 86400 ? day(time) : clock(time).slice(0, step >= 60 ? 5 : 8));
const axisWidth = (_chart, labels) => 14 + 6.5 * Math.max(3, ...(labels ?? []).map((label) => String(label).length));

export async function load() {
  const names = place.all("plot").slice(-MOST_PLOTS);
  const answer = names.length ? await ask("values", names.map((name) => ["tag", name])) : { rows: [] };
  return () => {
    const offered = [...select.options].some((option) => option.value === place.get("span"));
    const span = offered ? place.get("span") : DEFAULT_SPAN;
    if (select.value !== span) select.value = span;
    $("#trend").hidden = !names.length;
    for (const [name, plot] of plots) {
      if (names.includes(name)) continue;
      plot.remove();
      plots.delete(name);
    }
    for (const name of names) if (!plots.has(name)) plots.set(name, new Plot(name));
    for (const tag of answer.rows) {
      const plot = plots.get(tag.name);
      plot.take(tag, answer.now);
      plot.recall(Number(span), answer.now);
      plot.draw(Number(span), names.length > 2 ? 110 : 170);
    }
  };
}

export function blank() {
  for (const plot of plots.values()) {
    plot.present = "—";
    plot.tell();
  }
}

select.addEventListener("change", () => {
  place.set("span", select.value);
  refresh();
});
