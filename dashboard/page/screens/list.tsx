import type { JSX } from "preact";
import type { ListView } from "../../protocol.ts";
import { Filter, TablePanel } from "../parts/table.tsx";

export function ListScreen({ title, tables }: ListView): JSX.Element {
  return (
    <>
      <header class="heading">
        <h1>{title}</h1>
        <Filter />
      </header>
      <div class={tables.length === 1 ? "stack untitled" : "stack"}>
        {tables.map((table) => (
          <TablePanel key={table.title} table={table} />
        ))}
      </div>
    </>
  );
}

export function Notice({ title, text }: { title: string; text: string }): JSX.Element {
  return (
    <div class="notice">
      <h1>{title}</h1>
      <p>{text}</p>
    </div>
  );
}
