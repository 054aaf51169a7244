import { dependantsIn, type Vertex } from "../../../api/diagnosis/graph/graph.ts";

/** Stands for the vertex in its row's art. */
export const DOT = "●";

/** A line of a drawing. One without a vertex only joins its neighbours. */
export interface Row {
  art: string;
  vertex?: Vertex;
}

/** The line that runs down from a vertex to the last of its dependants. */
interface Lane {
  from: string;
  awaited: Set<string>;
}

/** Draws a vertex to a row, as `git log --graph` does. Undefined if that takes more than `maxLanes`. */
export function drawLanes(vertices: readonly Vertex[], maxLanes: number): Row[] | undefined {
  const dependants = dependantsIn(vertices);
  const lanes: (Lane | undefined)[] = [];
  const rows: Row[] = [];
  for (const vertex of vertices) {
    const above = Array.from(lanes);
    const feeding = lanes.flatMap((lane, i) => (lane?.awaited.delete(vertex.id) ? [i] : []));
    const ending = feeding.filter((i) => lanes[i]?.awaited.size === 0);
    for (const i of ending) lanes[i] = undefined;
    const column = ending[0] ?? [...lanes, undefined].indexOf(undefined);
    if (column >= maxLanes) return undefined;
    const awaited = new Set(dependants.get(vertex.id));
    lanes[column] = awaited.size > 0 ? { from: vertex.id, awaited } : undefined;

    // Two dots that touch are unrelated, so related ones get a line between them.
    if (ending.length > 0 && above[column]?.from === rows.at(-1)?.vertex?.id) {
      rows.push({
        art: above
          .map((lane) => (lane ? "│ " : "  "))
          .join("")
          .trimEnd(),
      });
    }
    rows.push({ art: artOf(lanes, column, feeding), vertex });
  }
  return rows;
}

function artOf(
  lanes: readonly (Lane | undefined)[],
  column: number,
  feeding: readonly number[],
): string {
  const [left, right] = [Math.min(column, ...feeding), Math.max(column, ...feeding)];
  const cells = lanes.map((lane, i) => {
    const gap = i >= left && i < right ? "─" : " ";
    if (i === column) return DOT + gap;
    if (!feeding.includes(i)) return (lane ? "│" : gap) + gap;
    let corners = "┼┴";
    if (i === left) corners = "├╰";
    else if (i === right) corners = "┤╯";
    const [goesOn, ends] = corners;
    return `${lane ? goesOn : ends}${gap}`;
  });
  return cells.join("").trimEnd();
}
