import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import { formatBytes } from "../../../api/schema/units.ts";
import { type Metric, METRICS, USAGE_STEP_MS, type UsageHistory } from "../../../api/wire/usage.ts";
import { sleep, systemClock } from "../../../system/clock.ts";
import { type Charts, Endpoint } from "../../protocol.ts";
import { pathsOf, roundedUp } from "../chart-shape.ts";
import { useWhileVisible } from "../live.ts";
import { hrefOfObject, useHere } from "../navigation.ts";
import { fetchJson } from "../server.ts";
import { toneOf } from "./status.tsx";
import { Panel } from "./table.tsx";

const REFRESH_MS = 11_000;
const HOURS = [1, 6, 24];

const perMinute = (count: number): string => `${count.toLocaleString("en")} a minute`;
const LOOKS: Record<Metric, { title: string; unit: number; format(value: number): string }> = {
  cpu: {
    title: "CPU",
    unit: 10,
    format: (thousandths) => `${Number((thousandths / 1000).toFixed(2))} cores`,
  },
  memory: { title: "Memory", unit: 2 ** 20, format: formatBytes },
  requests: { title: "Requests", unit: 1, format: perMinute },
  errors: { title: "Errors", unit: 1, format: perMinute },
};

export function ChartsPanel({ subject, marks }: Charts): JSX.Element | null {
  const { namespace } = useHere();
  const [history, setHistory] = useState<UsageHistory>();
  const [hours, setHours] = useState(24);
  useWhileVisible(async (signal) => {
    for (; !signal.aborted; await sleep(systemClock, REFRESH_MS, signal)) {
      // The view's own connection tells of an outage, and the last points stay meanwhile.
      await fetchJson<UsageHistory>(Endpoint.usage, { namespace, subject }, signal).then(
        setHistory,
        () => {},
      );
    }
  }, `${namespace} ${subject}`);
  if (history === undefined || Object.keys(history.series).length === 0) return null;

  const tools = (
    <select
      aria-label="Period"
      value={hours}
      onChange={({ currentTarget }) => setHours(Number(currentTarget.value))}
    >
      {HOURS.map((each) => (
        <option value={each}>Last {each === 1 ? "hour" : `${each} hours`}</option>
      ))}
    </select>
  );
  return (
    <Panel title="Usage" tools={tools}>
      <div class="charts">
        {METRICS.map((metric) => {
          const points = history.series[metric]?.slice(-60 * hours);
          return (
            points && (
              <Chart
                key={metric}
                metric={metric}
                points={points}
                end={history.until + USAGE_STEP_MS}
                marks={marks}
              />
            )
          );
        })}
      </div>
    </Panel>
  );
}

function clockTime(time: number): string {
  return new Date(time).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit" });
}

function Chart({
  metric,
  points,
  end,
  marks,
}: {
  metric: Metric;
  points: (number | null)[];
  end: number;
  marks: Charts["marks"];
}): JSX.Element {
  const here = useHere();
  const { title, unit, format } = LOOKS[metric];
  const [pointed, setPointed] = useState<number>();
  const top = unit * roundedUp(Math.max(...points.map((value) => value ?? 0)) / unit);
  const { line, area } = useMemo(() => pathsOf(points, top), [points, top]);
  const start = end - points.length * USAGE_STEP_MS;
  const index = pointed ?? points.findLastIndex((value) => value !== null);
  const value = points[index];
  return (
    <figure class={`chart ${metric === "errors" ? "bad" : "busy"}`} aria-label={title}>
      <figcaption>
        {title} <b>{typeof value === "number" ? format(value) : "not measured"}</b>
        {pointed !== undefined && ` at ${clockTime(start + pointed * USAGE_STEP_MS)}`}
      </figcaption>
      <div
        class="plot"
        onPointerMove={({ clientX, currentTarget }) => {
          const { left, width } = currentTarget.getBoundingClientRect();
          setPointed(Math.floor(((clientX - left) / width) * points.length));
        }}
        onPointerLeave={() => setPointed(undefined)}
      >
        <svg viewBox={`0 0 ${points.length} 100`} preserveAspectRatio="none" aria-hidden="true">
          <path class="area" d={area} />
          <path class="line" d={line} />
        </svg>
        <small>{format(top)}</small>
        {marks
          .filter(({ time }) => time >= start && time <= end)
          .map(({ time, release, status }) => (
            <a
              key={release}
              class={`mark ${toneOf(status)}`}
              style={{ left: `${(100 * (time - start)) / (end - start)}%` }}
              href={hrefOfObject(here, "Release", release)}
              title={`Release ${release}, ${clockTime(time)}: ${status}`}
            />
          ))}
      </div>
      <footer>
        {[start, (start + end) / 2].map((time) => (
          <span>{clockTime(time)}</span>
        ))}
        <span>now</span>
      </footer>
    </figure>
  );
}
