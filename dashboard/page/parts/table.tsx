import type { ComponentChildren, JSX } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import type { Paged, Table } from "../../protocol.ts";
import { amend, go, useHere } from "../navigation.ts";
import { Value } from "./cell.tsx";

export function Panel({
  title,
  tools,
  children,
}: {
  title: string;
  tools?: ComponentChildren;
  children: ComponentChildren;
}): JSX.Element {
  return (
    <section class="panel" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools}
      </header>
      {children}
    </section>
  );
}

export function Filter(): JSX.Element {
  const here = useHere();
  const input = useRef<HTMLInputElement>(null);
  // The route lags behind the keyboard, so it has the say only while nobody is typing.
  useLayoutEffect(() => {
    if (input.current !== null && input.current !== document.activeElement) {
      input.current.value = here.filter ?? "";
    }
  }, [here.filter]);
  return (
    <input
      ref={input}
      type="search"
      aria-label="Filter"
      aria-keyshortcuts="/"
      placeholder="Filter by name or status"
      onInput={({ currentTarget }) =>
        amend({ ...here, filter: currentTarget.value, page: undefined })
      }
    />
  );
}

export function Pager({ total, matching, page, pages, rows }: Paged<unknown>): JSX.Element | null {
  const here = useHere();
  if (rows.length === 0) {
    return <p class="quiet">{total === 0 ? "There are none." : "Nothing matches the filter."}</p>;
  }
  if (rows.length === total) return null;
  return (
    <footer>
      <span>
        {matching < total && `${matching.toLocaleString("en")} of `}
        {total.toLocaleString("en")}
        {pages > 1 && ` · page ${page} of ${pages}`}
      </span>
      {pages > 1 && (
        <>
          <button disabled={page === 1} onClick={() => go({ ...here, page: page - 1 })}>
            Previous
          </button>
          <button disabled={page === pages} onClick={() => go({ ...here, page: page + 1 })}>
            Next
          </button>
        </>
      )}
    </footer>
  );
}

export function TablePanel({
  table,
  tools,
}: {
  table: Table;
  tools?: ComponentChildren;
}): JSX.Element {
  const { title, headings, rows, searchable, total } = table;
  return (
    <Panel title={title} tools={tools}>
      {rows.length > 0 && (
        <div class="scrolls">
          <table>
            <thead>
              <tr>
                {headings.map((heading) => (
                  <th scope="col">{heading}</th>
                ))}
              </tr>
            </thead>
            <tbody>
              {rows.map((cells, i) => (
                // Keyed by name, so that the focus stays with a row that moves.
                <tr key={searchable ? JSON.stringify(cells[0]) : i}>
                  {cells.map((cell) => (
                    <td>
                      <Value cell={cell} />
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
      {searchable ? (
        <Pager {...table} />
      ) : (
        rows.length < total && (
          <footer>
            The first {rows.length} of {total}
          </footer>
        )
      )}
    </Panel>
  );
}
