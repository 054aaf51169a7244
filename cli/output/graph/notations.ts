import type { Phase } from "../../../api/objects/task/status.ts";
import { oneLine } from "../terminal.ts";
import type { Graph, Vertex } from "../../../api/diagnosis/graph/graph.ts";

// Graphs in the languages of other tools. Names of our own stand for the vertices, so that users'
// text appears only inside quoted labels.

const FILLS: Record<Phase, string> = {
  Pending: "#ffffff",
  Scheduled: "#dbeafe",
  Running: "#dbeafe",
  Completed: "#dcfce7",
  Failed: "#fee2e2",
  Skipped: "#f1f5f9",
  Stopped: "#fef3c7",
};

interface Notation {
  vertex(name: string, lines: string[], fill: string | undefined): string[];
  arrow(from: string, to: string, when: string | undefined): string;
  group(name: string, title: string, body: string[]): string[];
}

function indented(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

function linesOf({ label, note, phase }: Vertex): string[] {
  return [label, [phase, note].filter(Boolean).join(", ")].filter(Boolean).map(oneLine);
}

function write(graphs: readonly Graph[], notation: Notation): string[] {
  let count = 0;
  const bodies = graphs.flatMap(({ title, vertices }, i) => {
    const names = new Map(vertices.map(({ id }) => [id, `n${count++}`]));
    const nameOf = (id: string): string => names.get(id) ?? "";
    const body = [
      ...vertices.flatMap((vertex) =>
        notation.vertex(nameOf(vertex.id), linesOf(vertex), vertex.phase && FILLS[vertex.phase]),
      ),
      ...vertices.flatMap(({ id, after }) =>
        after.map(({ from, when }) => notation.arrow(nameOf(from), nameOf(id), when)),
      ),
    ];
    return graphs.length === 1
      ? body
      : notation.group(`cluster${i}`, oneLine(title), indented(body));
  });
  return indented(bodies);
}

export function toMermaid(graphs: readonly Graph[]): string {
  const quoted = (...lines: string[]): string =>
    `"${lines.map((line) => line.replaceAll(/[^\p{L}\p{N} ,./()_-]/gu, (sign) => `#${sign.codePointAt(0)};`)).join("<br>")}"`;
  const body = write(graphs, {
    vertex: (name, lines, fill) => [
      `${name}[${quoted(...lines)}]`,
      ...(fill === undefined ? [] : [`style ${name} fill:${fill},color:#000`]),
    ],
    arrow: (from, to, when) => `${from} ${when === undefined ? "-->" : `-. ${when} .->`} ${to}`,
    group: (name, title, lines) => [`subgraph ${name}[${quoted(title)}]`, ...lines, "end"],
  });
  return ["flowchart LR", ...body].join("\n");
}

export function toDot(graphs: readonly Graph[]): string {
  const quoted = (...lines: string[]): string =>
    `"${lines.map((line) => line.replaceAll(/["\\]/g, "\\$&").replaceAll("&", "&amp;")).join("\\n")}"`;
  const body = write(graphs, {
    vertex: (name, lines, fill) => [
      `${name} [label=${quoted(...lines)}${fill === undefined ? "" : `, fillcolor="${fill}"`}];`,
    ],
    arrow: (from, to, when) =>
      `${from} -> ${to}${when === undefined ? "" : ` [label=${quoted(when)}, style=dashed]`};`,
    group: (name, title, lines) => [
      `subgraph ${name} {`,
      `  label=${quoted(title)};`,
      ...lines,
      "}",
    ],
  });
  const defaults = ["rankdir=LR;", 'node [shape=box, style="rounded,filled", fillcolor=white];'];
  return ["digraph {", ...indented(defaults), ...body, "}"].join("\n");
}
