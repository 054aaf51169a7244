import type { JSX } from "preact";
import { formatDuration } from "../../../api/schema/units.ts";
import { STAGES, timeIn } from "../../../api/diagnosis/graph/stages.ts";
import type { Step } from "../../protocol.ts";
import { ObjectLink } from "./cell.tsx";
import { Status, toneOf } from "./status.tsx";

export function Timeline({
  steps,
  totalMs,
}: {
  steps: readonly Step[];
  totalMs: number;
}): JSX.Element {
  const percent = (ms: number): string => `${(100 * ms) / totalMs}%`;
  return (
    <div class="scrolls">
      <table class="timeline">
        <thead>
          <tr>
            <th scope="col">Step</th>
            <th scope="col">Status</th>
            <th scope="col" class="axis">
              <div>
                <span>0</span> <span>{formatDuration(totalMs)}</span>
              </div>
            </th>
            {STAGES.map((stage) => (
              <th scope="col" class="figure">
                <i class={stage} /> {stage}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {steps.map(({ task, label, status, critical, spans }) => (
            <tr key={task}>
              <td>
                <ObjectLink kind="Task" name={task}>
                  {label}
                </ObjectLink>
                {critical && (
                  <span
                    class="critical"
                    role="img"
                    aria-label="on the critical path"
                    title="On the critical path"
                  >
                    ◆
                  </span>
                )}
              </td>
              <td>
                <Status status={status} />
              </td>
              <td>
                <div class={`spans ${toneOf(status)}`} aria-hidden="true">
                  {status === "Completed" && spans.length === 0 && (
                    <small>kept from before the retry</small>
                  )}
                  {spans.map(({ stage, from, to }) => (
                    <i
                      class={stage}
                      title={`${stage} ${formatDuration(to - from)}`}
                      style={{ left: percent(from), width: percent(to - from) }}
                    />
                  ))}
                </div>
              </td>
              {STAGES.map((stage) => timeIn(stage, spans)).map((ms) => (
                <td class="figure">{ms > 0 ? formatDuration(ms) : ""}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}
