import type { ComponentChildren, JSX } from "preact";
import type { Detail } from "../../protocol.ts";
import { hrefOf, useHere } from "../navigation.ts";
import { Actions } from "../parts/actions.tsx";
import { Value } from "../parts/cell.tsx";
import { Changes } from "../parts/changes.tsx";
import { ChartsPanel } from "../parts/charts.tsx";
import { Log } from "../parts/log.tsx";
import { Status } from "../parts/status.tsx";
import { DiagnosisCard } from "../parts/diagnosis.tsx";
import { Filter, TablePanel } from "../parts/table.tsx";

const LAST_LINES = 8;

/** What the screen of any one object has. `children` come before its tables. */
export function DetailScreen({
  kind,
  name,
  status,
  facts,
  diagnosis,
  actions,
  tables,
  charts,
  changes,
  logsOf,
  children,
}: Detail & { children?: ComponentChildren }): JSX.Element {
  const { namespace = "" } = useHere();
  // A task's own output is on its screen already.
  const log = kind === "Task" && diagnosis?.log?.task === name ? undefined : diagnosis?.log;
  return (
    <>
      <header class="heading">
        <h1>
          <small>{kind}</small> {name}
        </h1>
        <Status status={status} />
        <Actions actions={actions} />
      </header>
      <dl class="facts">
        {facts.map(([label, cell]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd>
              <Value cell={cell} />
            </dd>
          </div>
        ))}
        {logsOf && (
          <div>
            <dt>Logs</dt>
            <dd>
              <a href={hrefOf({ namespace, section: "logs", subject: logsOf, since: "7d" })}>
                Search
              </a>
            </dd>
          </div>
        )}
      </dl>
      {diagnosis && (
        <DiagnosisCard diagnosis={diagnosis}>
          {log && (
            <Log key={JSON.stringify(log)} source={{ ...log, namespace, tail: LAST_LINES }} />
          )}
        </DiagnosisCard>
      )}
      {children}
      {changes && <Changes changes={changes} />}
      {charts && <ChartsPanel {...charts} />}
      {tables.map((table) => (
        <TablePanel key={table.title} table={table} tools={table.searchable && <Filter />} />
      ))}
    </>
  );
}
