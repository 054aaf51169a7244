// Draws graphs and timelines as text, and writes them in other notations.

import { displayNameOf, phaseOf } from "../../../api/objects/task.ts";
import { formatDuration } from "../../../api/schema/units.ts";
import { PHASE_LOOKS } from "../phases.ts";
import { clipped, oneLine, paint, widthOf } from "../terminal.ts";
import { wrap } from "../wrap.ts";
import { folded, type Graph, type Vertex } from "../../../api/diagnosis/graph/graph.ts";
import { DOT, drawLanes, type Row } from "./lanes.ts";
import { type Span, type Stage, STAGES, timeIn } from "../../../api/diagnosis/graph/stages.ts";
import type { Bar, Timeline } from "../../../api/diagnosis/graph/timeline.ts";

// Graphs and timelines as lines that fit a terminal and are safe to print on it.

const MAX_LANES = 12;
const MAX_LABEL = 28;
const MAX_BARS = 60;
const MAX_NAMED_ON_PATH = 12;
const FIGURE_WIDTH = 7;

const SHADES: Record<Stage, string> = { waiting: "·", pulling: "░", starting: "▒", running: "█" };
const HEADINGS: Record<Stage, string> = {
  waiting: "WAIT",
  pulling: "PULL",
  starting: "START",
  running: "RUN",
};

function widest(texts: readonly string[]): number {
  return texts.reduce((most, text) => Math.max(most, text.length), 0);
}

export function drawGraph(graph: Graph, stream: NodeJS.WriteStream): string[] {
  const { vertices } = folded(graph);
  // With too many lanes to follow, the words beside each step have to do.
  const rows: Row[] =
    drawLanes(vertices, MAX_LANES) ?? vertices.map((vertex) => ({ art: DOT, vertex }));
  const labels = new Map(vertices.map(({ id, label }) => [id, clipped(oneLine(label), MAX_LABEL)]));
  const artWidth = widest(rows.map(({ art }) => art));
  const labelWidth = widest(Array.from(labels.values()));
  const phaseWidth = widest(vertices.map(({ phase }) => (phase === undefined ? "" : `${phase}  `)));

  const remarkOn = ({ note, after }: Vertex): string => {
    const sources = after.map(({ from, when }) => `${labels.get(from)}${when ? ` (${when})` : ""}`);
    return [note, sources.length > 0 && `after ${sources.join(", ")}`].filter(Boolean).join("; ");
  };
  return rows.map(({ art, vertex }) => {
    if (vertex === undefined) return art;
    const { id, phase } = vertex;
    const dot =
      phase === undefined
        ? DOT
        : paint(stream, PHASE_LOOKS[phase].colour, PHASE_LOOKS[phase].symbol);
    const words = `${labels.get(id)?.padEnd(labelWidth)}  ${(phase ?? "").padEnd(phaseWidth)}`;
    const remark = clipped(remarkOn(vertex), widthOf(stream) - artWidth - 2 - words.length);
    return `${art.padEnd(artWidth).replace(DOT, dot)}  ${words}${remark && paint(stream, "dim", remark)}`.trimEnd();
  });
}

export function drawTimeline(
  { totalMs, bars, criticalPath }: Timeline,
  stream: NodeJS.WriteStream,
): string[] {
  const critical = new Set(criticalPath);
  const timed = bars.filter(({ spans }) => spans.length > 0);
  if (timed.length === 0) return [];
  const length = ({ spans }: Bar): number => (spans.at(-1)?.to ?? 0) - (spans[0]?.from ?? 0);
  const telling = new Set(
    timed
      .toSorted(
        (a, b) =>
          Number(critical.has(b.task)) - Number(critical.has(a.task)) || length(b) - length(a),
      )
      .slice(0, MAX_BARS),
  );
  const shown = timed.filter((bar) => telling.has(bar));
  const nameOf = ({ task }: Bar): string => clipped(oneLine(displayNameOf(task)), 20);
  const nameWidth = widest(["STEP", ...shown.map(nameOf)]);
  const cells = Math.max(12, widthOf(stream) - nameWidth - 4 - STAGES.length * FIGURE_WIDTH);
  const line = (mark: string, name: string, bar: string, figures: readonly string[]): string =>
    `${mark} ${name.padEnd(nameWidth)}  ${bar}${figures.map((figure) => figure.padStart(FIGURE_WIDTH)).join("")}`;

  const axis = `0${formatDuration(totalMs).padStart(cells - 1)}`;
  const rows = shown.map((bar) =>
    line(
      critical.has(bar.task) ? "*" : " ",
      nameOf(bar),
      paint(stream, PHASE_LOOKS[phaseOf(bar.task)].colour, shade(bar.spans, totalMs, cells)),
      STAGES.map((stage) => timeIn(stage, bar.spans)).map((ms) =>
        ms > 0 ? formatDuration(ms) : "-",
      ),
    ),
  );
  const names = criticalPath.map((task) => oneLine(displayNameOf(task)));
  if (names.length > MAX_NAMED_ON_PATH) {
    names.splice(5, names.length - 10, `(${names.length - 10} more)`);
  }
  const left = timed.length - shown.length;
  return [
    paint(
      stream,
      "dim",
      line(
        " ",
        "STEP",
        axis,
        STAGES.map((stage) => HEADINGS[stage]),
      ),
    ),
    ...rows,
    ...(left > 0 ? [`  and ${left} more, which -o json has`] : []),
    "",
    paint(stream, "dim", `  ${STAGES.map((stage) => `${SHADES[stage]} ${stage}`).join("   ")}`),
    ...(names.length === 0
      ? []
      : wrap(`* Critical path: ${names.join(" → ")}`, "", widthOf(stream))),
  ];
}

/** Each cell shows the stage at its middle. A step too short for that still gets one cell. */
function shade(spans: readonly Span[], totalMs: number, cells: number): string {
  const cellAt = (ms: number): number => Math.round((ms / totalMs) * cells);
  const row: string[] = Array.from({ length: cells }, () => " ");
  for (const { stage, from, to } of spans) row.fill(SHADES[stage], cellAt(from), cellAt(to));
  const last = spans.at(-1);
  if (last !== undefined && row.join("").trim() === "") {
    row[Math.min(cells - 1, cellAt(last.from))] = SHADES[last.stage];
  }
  return row.join("");
}
