import type { JSX } from "preact";
import type { OverviewView } from "../../protocol.ts";
import { hrefOf, useHere } from "../navigation.ts";
import { ChartsPanel } from "../parts/charts.tsx";
import { DiagnosisCard } from "../parts/diagnosis.tsx";
import { TablePanel } from "../parts/table.tsx";

export function OverviewScreen({
  tallies,
  problems,
  problemCount,
  tables,
  charts,
}: OverviewView): JSX.Element {
  const { namespace } = useHere();
  return (
    <>
      <header class="heading">
        <h1>Overview</h1>
      </header>
      <div class="tallies">
        {tallies.map(({ label, section, value }) => (
          <a href={hrefOf({ namespace, section })}>
            {label} <b>{value}</b>
          </a>
        ))}
      </div>
      <section class="problems" aria-label="Needs attention">
        {problemCount === 0 ? (
          <p class="diagnosis good">Nothing is unhealthy in namespace {namespace}.</p>
        ) : (
          <h2>
            Needs attention <span class="chip">{problemCount}</span>
          </h2>
        )}
        {problems.map((diagnosis) => (
          <DiagnosisCard key={`${diagnosis.kind}/${diagnosis.name}`} diagnosis={diagnosis} brief />
        ))}
        {problemCount > problems.length && (
          <p class="quiet">
            <code>orchctl why -o json</code> lists the other {problemCount - problems.length}.
          </p>
        )}
      </section>
      <ChartsPanel {...charts} />
      {tables.map((table) => (
        <TablePanel table={table} />
      ))}
    </>
  );
}
