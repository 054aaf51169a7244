import type { JSX } from "preact";
import type { TaskView } from "../../protocol.ts";
import { amend, useHere } from "../navigation.ts";
import { Log } from "../parts/log.tsx";
import { Panel } from "../parts/table.tsx";
import { DetailScreen } from "./detail.tsx";

const LAST_LINES = 5000;

export function TaskScreen({ attempts, containers, ...detail }: TaskView): JSX.Element {
  const here = useHere();
  const { namespace = "", attempt = attempts.at(-1), container } = here;
  const tools = (
    <>
      {containers.length > 0 && (
        <select
          aria-label="Container"
          value={container ?? ""}
          onChange={({ currentTarget }) => amend({ ...here, container: currentTarget.value })}
        >
          <option value="">Main container</option>
          {containers.map((name) => (
            <option value={name}>{name}</option>
          ))}
        </select>
      )}
      {attempts.length > 1 && (
        <select
          aria-label="Attempt"
          value={here.attempt ?? ""}
          onChange={({ currentTarget }) => amend({ ...here, attempt: Number(currentTarget.value) })}
        >
          <option value="">Latest attempt</option>
          {attempts.toReversed().map((each) => (
            <option key={each} value={each}>
              Attempt {each}
            </option>
          ))}
        </select>
      )}
    </>
  );
  return (
    <DetailScreen {...detail}>
      <Panel title="Output" tools={tools}>
        {attempt === undefined ? (
          <p class="quiet">It has not run.</p>
        ) : (
          <Log
            key={`${attempt} ${container}`}
            source={{ namespace, task: detail.name, attempt, container, tail: LAST_LINES }}
          />
        )}
      </Panel>
    </DetailScreen>
  );
}
