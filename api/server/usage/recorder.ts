// Asks each node for its counters once a minute, and records how they have moved.

import { join } from "node:path";
import pLimit from "p-limit";
import { sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { readText, writeDurably } from "../../../system/files.ts";
import { withTimeout } from "../../../system/lifetime.ts";
import { coalesced } from "../../../system/wakeup.ts";
import { hasOldAgent, isNodeReady, Nodes } from "../../objects/node.ts";
import { type Counters, type Metric, USAGE_STEP_MS, type UsageHistory } from "../../wire/usage.ts";
import type { Core } from "../core.ts";
import type { NodeHub } from "../nodes/hub.ts";
import { UsageSeries } from "./series.ts";

const USAGE_FILE = "usage.json";
const SAVE_EVERY_STEPS = 10;
/** Whoever is looking at a chart gets points this fresh. */
const FRESH_MS = 10_000;
const ANSWER_MS = 10_000;
const MAX_ANSWER_BYTES = 2 ** 22;

interface Sample {
  at: number;
  counters: Counters;
}

export class UsageRecorder {
  readonly #core: Core;
  readonly #hub: NodeHub;
  readonly #series = new UsageSeries();
  /** By node. */
  #last = new Map<string, Sample>();
  #sampledAt = -Infinity;

  constructor(core: Core, hub: NodeHub) {
    this.#core = core;
    this.#hub = hub;
  }

  /** A subject is `node/NAME`, `NAMESPACE`, or `NAMESPACE KIND/NAME`. */
  async read(subject: string): Promise<UsageHistory> {
    const { clock } = this.#core;
    if (clock.now() - this.#sampledAt > FRESH_MS) await this.#sample();
    return this.#series.read(subject, clock.date());
  }

  async run(dataDir: string, signal: AbortSignal): Promise<void> {
    const { clock, log } = this.#core;
    const path = join(dataDir, USAGE_FILE);
    this.#series.load(path, (await readText(path)) ?? "");
    const report = (error: unknown): void =>
      log.debug({ error: messageOf(error) }, "could not record usage");
    for (let steps = 1; !signal.aborted; steps++) {
      // In the middle of each step, so that none is skipped.
      await sleep(
        clock,
        USAGE_STEP_MS - ((clock.date() + USAGE_STEP_MS / 2) % USAGE_STEP_MS),
        signal,
      );
      if (!signal.aborted) await this.#sample().catch(report);
      const isDue = signal.aborted || steps % SAVE_EVERY_STEPS === 0;
      if (isDue && this.#last.size > 0) {
        await writeDurably(path, this.#series.encode()).catch(report);
      }
    }
  }

  readonly #sample = coalesced(async () => {
    const { cache, clock } = this.#core;
    const nodes = cache.list(Nodes).filter((node) => isNodeReady(node) && !hasOldAgent(node));
    const samples = new Map<string, Sample>();
    await pLimit(8).map(nodes, async ({ metadata: { name } }) => {
      const sample = await this.#ask(name);
      if (sample !== undefined) samples.set(name, sample);
    });

    const totals = new Map<string, Map<Metric, number>>();
    const add: Add = (subjects, metric, value) => {
      for (const subject of subjects) {
        const metrics = totals.get(subject) ?? new Map<Metric, number>();
        totals.set(subject, metrics.set(metric, (metrics.get(metric) ?? 0) + value));
      }
    };
    for (const [node, sample] of samples) addChanges(sample, this.#last.get(node), add);
    for (const { node, usage } of await this.#hub.heartbeats()) {
      if (!samples.has(node)) continue;
      add([`node/${node}`], "cpu", usage.used.cpu);
      add([`node/${node}`], "memory", usage.used.memory);
    }
    this.#series.trim(clock.date());
    for (const [subject, metrics] of totals) {
      for (const [metric, value] of metrics) {
        this.#series.record(subject, metric, value, clock.date());
      }
    }
    this.#last = samples;
    this.#sampledAt = clock.now();
  });

  /** A node that does not answer leaves a gap. */
  async #ask(node: string): Promise<Sample | undefined> {
    const { clock, log } = this.#core;
    try {
      return await withTimeout(
        { clock, ms: ANSWER_MS, message: "it did not answer in time" },
        async (signal) => {
          const counters = await this.#hub.ask<Counters>(
            node,
            { call: "counters" },
            signal,
            MAX_ANSWER_BYTES,
          );
          return { at: clock.now(), counters };
        },
      );
    } catch (error) {
      log.debug({ node, error: messageOf(error) }, "could not read a node's counters");
      return undefined;
    }
  }
}

type Add = (subjects: readonly string[], metric: Metric, value: number) => void;

/** A counter that has gone down, or is new, has started again from zero. */
function addChanges({ at, counters }: Sample, before: Sample | undefined, add: Add): void {
  const growth = (now: number, then: number = 0): number => (now < then ? now : now - then);
  const cpuBefore = new Map(before?.counters.tasks.map(({ id, cpuMs }) => [id, cpuMs]));
  for (const { id, namespace, workload, cpuMs, memory } of counters.tasks) {
    const subjects = [namespace, `${namespace} ${workload}`];
    add(subjects, "memory", memory);
    // A process tree's time drops when a member exits, which is no new start.
    if (before) {
      add(
        subjects,
        "cpu",
        (1000 * Math.max(0, cpuMs - (cpuBefore.get(id) ?? 0))) / Math.max(1, at - before.at),
      );
    }
  }
  for (const { namespace, name, requests, errors } of before ? counters.ingresses : []) {
    const then = before?.counters.ingresses.find(
      (each) => each.namespace === namespace && each.name === name,
    );
    const subjects = [namespace, `${namespace} ingress/${name}`];
    add(subjects, "requests", growth(requests, then?.requests));
    add(subjects, "errors", growth(errors, then?.errors));
  }
}
