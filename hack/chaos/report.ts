// Puts each failure that a user saw beside the fault that was in force.

import { Multimap } from "../../system/multimap.ts";

interface Period {
  from: number;
  to: number;
}

export interface Failure extends Period {
  /** Such as `request`, `Run` or `Release`. */
  what: string;
  cause: string;
}

/** It lasts until the site has answered on every node again. */
export interface Outage extends Period {
  fault: string;
  /** Which host it was on, and what ran where. */
  place: string;
}

/** These take containers or their network away. No other fault may fail a request. */
const FAILS_REQUESTS = ["cut the network", "restart Docker", "fill the disk"];

export function explain(
  failures: readonly Failure[],
  outages: readonly Outage[],
): { lines: string[]; violations: string[] } {
  const alike = new Multimap<string, Failure>();
  const keys = new Set<string>();
  const violations = new Set<string>();
  for (const failure of failures) {
    const during = outages.filter(({ from, to }) => from <= failure.to && failure.from <= to);
    const faults = during.map(({ fault, place }) => `${fault} (${place})`).join("; ") || "no fault";
    const key = `${failure.what} during ${faults}: ${failure.cause}`;
    keys.add(key);
    alike.add(key, failure);
    const isExplained = during.some(
      ({ fault }) => failure.what !== "request" || FAILS_REQUESTS.includes(fault),
    );
    if (!isExplained) violations.add(`a failed ${key}`);
  }
  return {
    lines: Array.from(keys, (key) => `${alike.get(key).size} × ${key}`),
    violations: Array.from(violations),
  };
}
