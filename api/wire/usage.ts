/** A GET with `?namespace=`, and `&subject=KIND/NAME` for less than all of it. A node needs no namespace. */
export const USAGE_PATH = "/usage";

export const USAGE_STEP_MS = 60_000;
export const USAGE_POINTS = 24 * 60;

/** Thousandths of a core, bytes, and requests in a step. An error is an answer of 500 or above. */
export const METRICS = ["cpu", "memory", "requests", "errors"] as const;

export type Metric = (typeof METRICS)[number];

export interface UsageHistory {
  /** The time of the last point. */
  until: number;
  /** A point for each step of the last 24 hours, which is null where nothing was measured. */
  series: Partial<Record<Metric, (number | null)[]>>;
}

/** What a node has counted so far. */
export interface Counters {
  tasks: { id: string; namespace: string; workload: string; cpuMs: number; memory: number }[];
  ingresses: { namespace: string; name: string; requests: number; errors: number }[];
}
