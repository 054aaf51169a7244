import type { JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { messageOf } from "../../../system/errors.ts";
import { Endpoint, type LogsView, type Search, type SearchResult } from "../../protocol.ts";
import { useWhileVisible } from "../live.ts";
import { readable } from "../log-text.ts";
import { go, useHere } from "../navigation.ts";
import { Panel } from "../parts/table.tsx";
import { fetchJson } from "../server.ts";

const PERIODS = { "15m": "15 minutes", "1h": "hour", "24h": "24 hours", "7d": "7 days" };

export function LogsScreen({ subjects }: LogsView): JSX.Element {
  const here = useHere();
  const { namespace = "", subject = "", filter: pattern = "", since = "1h" } = here;
  const [searches, setSearches] = useState(0);
  const search: Search = { namespace, subject, pattern, since };
  return (
    <>
      <header class="heading">
        <h1>Logs</h1>
      </header>
      <form
        class="search"
        onSubmit={(event) => {
          event.preventDefault();
          go({ ...here, filter: event.currentTarget.querySelector("input")?.value });
          setSearches(searches + 1);
        }}
      >
        <select
          value={subject}
          onChange={({ currentTarget }) => go({ ...here, subject: currentTarget.value })}
          aria-label="Whose output"
        >
          {Array.from(new Set(["", subject, ...subjects]), (each) => (
            <option key={each} value={each}>
              {each || "Everything"}
            </option>
          ))}
        </select>
        <select
          value={since}
          onChange={({ currentTarget }) => go({ ...here, since: currentTarget.value })}
          aria-label="Period"
        >
          {Object.entries(PERIODS).map(([value, label]) => (
            <option value={value}>Last {label}</option>
          ))}
        </select>
        <input
          type="search"
          aria-label="Pattern"
          placeholder="Text, or a regular expression"
          defaultValue={pattern}
        />
        <button class="primary">Search</button>
      </form>
      <Results key={`${JSON.stringify(search)} ${searches}`} search={search} />
    </>
  );
}

function Results({ search }: { search: Search }): JSX.Element {
  const [result, setResult] = useState<SearchResult | string>("Searching…");
  const box = useRef<HTMLDivElement>(null);
  useWhileVisible(async (signal) => {
    const found = await fetchJson<SearchResult>(Endpoint.search, search, signal).catch(messageOf);
    if (!signal.aborted) setResult(found);
  }, "");
  useLayoutEffect(() => box.current?.scrollTo(0, box.current.scrollHeight), [result]);
  if (typeof result === "string") {
    return (
      <p class="quiet" role="status">
        {result}
      </p>
    );
  }

  const { lines, matches, unread } = result;
  const count =
    lines.length < matches
      ? `The last ${lines.length} of ${matches.toLocaleString("en")}`
      : matches;
  return (
    <Panel title="Lines" tools={<span class="chip">{count}</span>}>
      {unread.map((why) => (
        <p class="quiet">Could not be read: {why}</p>
      ))}
      {lines.length === 0 && <p class="quiet">Nothing matches.</p>}
      <div ref={box} class="log lines" role="log" tabIndex={0} hidden={lines.length === 0}>
        {lines.map(({ time, task, text }) => (
          <div>
            <time dateTime={time}>{new Date(time).toLocaleString("sv")}</time> <b>{task}</b>{" "}
            <span>{readable(text)}</span>
          </div>
        ))}
      </div>
    </Panel>
  );
}
