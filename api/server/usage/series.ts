// A day of usage, a point a minute. Each server keeps its own, in memory and in one file.

import { checkFormat } from "../../../system/errors.ts";
import { getPath, itemsAt, numberAt, parseJson, textAt } from "../../../system/json.ts";
import {
  type Metric,
  METRICS,
  USAGE_POINTS,
  USAGE_STEP_MS,
  type UsageHistory,
} from "../../wire/usage.ts";

const USAGE_FORMAT = 1;
/** At 5.6 kB each. Subjects beyond that have no charts of their own. */
const MAX_SERIES = 2000;

interface Ring {
  /** The number of the last step that was written, counted from the epoch. */
  last: number;
  values: Float32Array;
}

export class UsageSeries {
  /** By `SUBJECT METRIC`. */
  readonly #rings = new Map<string, Ring>();

  /** A level takes the place of what its step had, and a count is added to it. */
  record(subject: string, metric: Metric, value: number, now: number): void {
    const step = stepOf(now);
    const key = `${subject} ${metric}`;
    if (!this.#rings.has(key) && this.#rings.size >= MAX_SERIES) return;
    const ring = this.#rings.get(key) ?? {
      last: step,
      values: new Float32Array(USAGE_POINTS).fill(NaN),
    };
    this.#rings.set(key, ring);
    for (let skipped = Math.max(ring.last, step - USAGE_POINTS) + 1; skipped <= step; skipped++) {
      ring.values[skipped % USAGE_POINTS] = NaN;
    }
    ring.last = step;
    const earlier =
      metric === "requests" || metric === "errors" ? ring.values[step % USAGE_POINTS] : 0;
    ring.values[step % USAGE_POINTS] = (earlier || 0) + value;
  }

  read(subject: string, now: number): UsageHistory {
    const last = stepOf(now);
    const series: UsageHistory["series"] = {};
    for (const metric of METRICS) {
      const ring = this.#rings.get(`${subject} ${metric}`);
      if (ring === undefined) continue;
      series[metric] = Array.from({ length: USAGE_POINTS }, (_, i) => {
        const step = last - USAGE_POINTS + 1 + i;
        const value = step > ring.last ? NaN : (ring.values[step % USAGE_POINTS] ?? NaN);
        return Number.isNaN(value) ? null : Math.round(value);
      });
    }
    return { until: last * USAGE_STEP_MS, series };
  }

  /** Drops the subjects of which nothing has been heard for a day. */
  trim(now: number): void {
    for (const [key, { last }] of this.#rings) {
      if (stepOf(now) - last >= USAGE_POINTS) this.#rings.delete(key);
    }
  }

  encode(): string {
    const series = Array.from(this.#rings, ([key, { last, values }]) => ({
      key,
      last,
      values: Buffer.from(values.buffer).toString("base64"),
    }));
    return JSON.stringify({ format: USAGE_FORMAT, series });
  }

  /** What is damaged is left out, since only charts depend on it. */
  load(path: string, text: string): void {
    const saved = parseJson(text);
    checkFormat(path, Number(getPath(saved, ["format"])), USAGE_FORMAT);
    for (const each of itemsAt(saved, "series")) {
      const [key, last] = [textAt(each, "key"), numberAt(each, "last")];
      const bytes = Uint8Array.from(Buffer.from(textAt(each, "values") ?? "", "base64"));
      if (key === undefined || last === undefined || bytes.length !== 4 * USAGE_POINTS) continue;
      this.#rings.set(key, { last, values: new Float32Array(bytes.buffer) });
    }
  }
}

function stepOf(time: number): number {
  return Math.floor(time / USAGE_STEP_MS);
}
