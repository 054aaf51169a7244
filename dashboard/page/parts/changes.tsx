import type { JSX } from "preact";
import type { Change } from "../../protocol.ts";
import { Panel } from "./table.tsx";

const LINE_CLASSES: Record<string, string> = { "+": "added", "-": "removed" };

export function Changes({ changes }: { changes: readonly Change[] }): JSX.Element {
  return (
    <Panel title="Changes">
      {changes.length === 0 && <p class="quiet">Its objects are those of the Release before.</p>}
      {changes.map(({ title, lines }) => (
        <details key={title} class="change" open={lines.some((line) => line.startsWith(" "))}>
          <summary>{title}</summary>
          <pre class="log">
            {lines.map((line) => (
              <div class={LINE_CLASSES[line.charAt(0)]}>{line}</div>
            ))}
          </pre>
        </details>
      ))}
    </Panel>
  );
}
