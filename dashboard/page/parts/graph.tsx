import type { JSX } from "preact";
import { useMemo } from "preact/hooks";
import type { Vertex } from "../../../api/diagnosis/graph/graph.ts";
import { BOX_HEIGHT, layOut } from "../layout.ts";
import { hrefOf, useHere } from "../navigation.ts";
import { toneOf } from "./status.tsx";

export function GraphDrawing({ vertices }: { vertices: readonly Vertex[] }): JSX.Element {
  const here = useHere();
  const shape = JSON.stringify(vertices.map(({ id, after }) => [id, after]));
  const { width, height, boxes, lines } = useMemo(() => layOut(vertices), [shape]);
  /** One that stands for several tasks leads to their rows in the timeline. */
  const targetOf = ({ task, id, phase, label }: Vertex): string | undefined => {
    if (task !== undefined) {
      return hrefOf({ namespace: here.namespace, section: "tasks", name: task });
    }
    return phase && hrefOf({ ...here, page: undefined, filter: label === id ? id : phase });
  };
  return (
    <div class="scrolls drawing">
      <div style={{ width: `${width}px`, height: `${height}px` }}>
        <svg width={width} height={height} aria-hidden="true">
          {lines.map(({ path, when }) => (
            <path d={path} class={when && "conditional"} />
          ))}
          {lines.map(
            ({ when, middle }) =>
              when && (
                <text x={middle.x} y={middle.y}>
                  {when}
                </text>
              ),
          )}
        </svg>
        {vertices.map((vertex) => {
          const { id, label, phase, note } = vertex;
          const { x = 0, y = 0, width: boxWidth = 0 } = boxes.get(id) ?? {};
          return (
            <a
              key={id}
              href={targetOf(vertex)}
              title={label}
              class={`vertex ${toneOf(phase ?? "Pending")}`}
              style={{
                left: `${x}px`,
                top: `${y}px`,
                width: `${boxWidth}px`,
                height: `${BOX_HEIGHT}px`,
              }}
            >
              <b>{label}</b> <small>{[phase, note].filter(Boolean).join(" · ")}</small>
            </a>
          );
        })}
      </div>
    </div>
  );
}
