import { readFileSync } from "node:fs";
import type { Child } from "../lab/child.ts";
import type { Lab } from "../lab/lab.ts";
import type { Need } from "../needs.ts";

export interface Bench {
  needs: Need[];
  run(lab: Lab, rounds: number): Promise<void>;
}

export function percentile(samples: readonly number[], fraction: number): number {
  return samples.toSorted((a, b) => a - b)[Math.ceil(samples.length * fraction) - 1] ?? NaN;
}

const figure = (value: number): string => String(Number(value.toPrecision(3)));

/** Prints the median with its range, and returns it. */
export function report(what: string, samples: readonly number[], unit: string): number {
  const median = percentile(samples, 0.5);
  const range = `${figure(Math.min(...samples))} to ${figure(Math.max(...samples))}`;
  const spread = samples.length > 1 ? ` (${range}, ${samples.length} samples)` : "";
  console.log(`  ${what}: ${figure(median)} ${unit}${spread}`);
  return median;
}

export function verdict(
  what: string,
  value: number,
  { atMost = Infinity, atLeast = -Infinity }: { atMost?: number; atLeast?: number },
): void {
  const target = atMost === Infinity ? `at least ${atLeast}` : `at most ${atMost}`;
  console.log(
    `  ${value <= atMost && value >= atLeast ? "MET" : "MISSED"} ${what}: ${figure(value)} (${target})`,
  );
}

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

/** Takes a sample of each in turn, round after round, so that a slow spell of the machine hits all alike. */
export async function compare<Name extends string>(
  rounds: number,
  unit: string,
  contenders: Record<Name, (round: number) => Promise<number>>,
): Promise<(name: Name) => number> {
  const entries = Object.entries<(round: number) => Promise<number>>(contenders).map(
    ([name, sample]) => ({ name, sample, samples: new Array<number>() }),
  );
  for (let round = 0; round < rounds; round++) {
    for (const { sample, samples } of entries) samples.push(await sample(round));
  }
  const medians = new Map(entries.map(({ name, samples }) => [name, report(name, samples, unit)]));
  return (name) => medians.get(name) ?? NaN;
}

/** In MB. VmRSS is the resident memory now, and VmHWM the most that it has been. */
export function memoryOf(
  { process: { pid } }: { process: { pid?: number } },
  field: "VmRSS" | "VmHWM" = "VmRSS",
): number {
  const [, kibibytes] =
    new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8")) ?? [];
  return (Number(kibibytes) * 1024) / 1e6;
}

/** Its own, and that of the programs that it has run. */
export function cpuSecondsOf({ process: { pid } }: Child): number {
  const ticks = readFileSync(`/proc/${pid}/stat`, "utf8")
    .replace(/^.*\) /, "")
    .split(" ")
    .slice(11, 15);
  return ticks.reduce((sum, each) => sum + Number(each), 0) / 100;
}
