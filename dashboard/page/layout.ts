import { graphlib, layout } from "@dagrejs/dagre";
import type { Vertex } from "../../api/diagnosis/graph/graph.ts";

export const BOX_HEIGHT = 46;
const MARGIN = 20;

interface Point {
  x: number;
  y: number;
}

export interface Layout {
  width: number;
  height: number;
  /** By vertex: its top left corner. */
  boxes: Map<string, Point & { width: number }>;
  lines: { from: string; to: string; path: string; when?: string; middle: Point }[];
}

function widthOf({ label, note = "" }: Vertex): number {
  return Math.min(220, Math.max(44 + 7.5 * label.length, 112 + 6 * note.length));
}

/** Places a graph from left to right. Only its shape counts, so nothing moves as a Run advances. */
export function layOut(vertices: readonly Vertex[]): Layout {
  const graph = new graphlib.Graph();
  graph.setGraph({ rankdir: "LR", nodesep: 16, ranksep: 56, marginx: MARGIN, marginy: MARGIN });
  // Numbered, because the library keeps its nodes in plain objects and a step may be called `constructor`.
  const keys = new Map(vertices.map(({ id }, i) => [id, String(i)]));
  const keyOf = (id: string): string => keys.get(id) ?? "";
  const arrows = vertices.flatMap(({ id, after }) => after.map((arrow) => ({ ...arrow, to: id })));
  for (const vertex of vertices) {
    graph.setNode(keyOf(vertex.id), { width: widthOf(vertex), height: BOX_HEIGHT });
  }
  for (const { from, to, when } of arrows) {
    graph.setEdge(keyOf(from), keyOf(to), when ? { width: 24, height: 12, labelpos: "c" } : {});
  }
  layout(graph);

  const columnWidths = new Map<number, number>();
  for (const key of keys.values()) {
    const { x, width } = graph.node(key);
    columnWidths.set(x, Math.max(width, columnWidths.get(x) ?? 0));
  }
  const boxOf = (id: string): Point & { width: number } => {
    const { x, y, width } = graph.node(keyOf(id));
    return { x: x - width / 2, y: y - BOX_HEIGHT / 2, width };
  };
  const lines = arrows.map((arrow) => {
    const [from, to] = [boxOf(arrow.from), boxOf(arrow.to)];
    const start = { x: from.x + from.width, y: from.y + BOX_HEIGHT / 2 };
    const end = { x: to.x, y: to.y + BOX_HEIGHT / 2 };
    const { points }: { points: Point[] } = graph.edge(keyOf(arrow.from), keyOf(arrow.to));
    // Every other point is abreast of a column of boxes, which the line has to pass straight.
    const passes = points
      .slice(2, -2)
      .filter((_, i) => i % 2 === 0)
      .flatMap(({ x, y }) => {
        const reach = (columnWidths.get(x) ?? 0) / 2;
        return [
          { x: x - reach, y },
          { x: x + reach, y },
        ];
      });
    const path = curveThrough(start, [...passes, end]);
    const first = passes[0] ?? end;
    const middle = { x: (start.x + first.x) / 2, y: (start.y + first.y) / 2 };
    return { ...arrow, path, middle };
  });
  const { width, height } = graph.graph();
  return { width, height, boxes: new Map(vertices.map(({ id }) => [id, boxOf(id)])), lines };
}

function curveThrough(start: Point, points: readonly Point[]): string {
  const curves = points.map(({ x, y }, i) => {
    const before = points[i - 1] ?? start;
    const halfway = (before.x + x) / 2;
    return `C${halfway},${before.y} ${halfway},${y} ${x},${y}`;
  });
  return `M${start.x},${start.y} ${curves.join(" ")}`;
}
