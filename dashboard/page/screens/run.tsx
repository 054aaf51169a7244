import type { JSX } from "preact";
import type { RunView } from "../../protocol.ts";
import { GraphDrawing } from "../parts/graph.tsx";
import { Filter, Pager, Panel } from "../parts/table.tsx";
import { Timeline } from "../parts/timeline.tsx";
import { DetailScreen } from "./detail.tsx";

export function RunScreen({ graph, steps, totalMs, ...detail }: RunView): JSX.Element {
  const legend = steps.rows.some(({ critical }) => critical) && (
    <span class="legend">
      <span class="critical">◆</span> critical path
    </span>
  );
  return (
    <DetailScreen {...detail}>
      <Panel title="Graph">
        {graph ? (
          <GraphDrawing vertices={graph.vertices} />
        ) : (
          <p class="quiet">
            It has too many steps to draw here. <code>orchctl graph run/{detail.name} -o dot</code>{" "}
            has them all.
          </p>
        )}
      </Panel>
      <Panel
        title="Timeline"
        tools={
          <>
            {legend}
            <Filter />
          </>
        }
      >
        {steps.rows.length > 0 && <Timeline steps={steps.rows} totalMs={totalMs} />}
        <Pager {...steps} />
      </Panel>
    </DetailScreen>
  );
}
