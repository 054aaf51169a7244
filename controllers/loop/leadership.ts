import { amending, Client } from "../../api/client/client.ts";
import { type Lease, Leases } from "../../api/objects/lease.ts";
import { SYSTEM_NAMESPACE } from "../../api/objects/well-known.ts";
import { LEADER_HEADER } from "../../api/wire/messages.ts";
import { ApiError } from "../../api/wire/status.ts";
import { exponential, sleep, timestamp } from "../../system/clock.ts";
import { messageOf } from "../../system/errors.ts";
import { scoped, TimeoutError, runAll, withTimeout } from "../../system/lifetime.ts";
import type { Context, Loop } from "./context.ts";

export interface LeaderElectionConfig {
  /** The loop's name, and its Lease's. */
  name: string;
  /** No two live processes may share this. A restarted one that keeps it takes over at once. */
  identity: string;
  leaseSeconds: number;
}

/** Runs a loop whenever this process holds its Lease. The loop's writes are refused once it does not. */
export async function whileLeading(
  context: Context,
  config: LeaderElectionConfig,
  loop: Loop,
  signal: AbortSignal,
): Promise<void> {
  const election = new Election(context, config);
  while (!signal.aborted) {
    const lease = await election.win(signal);
    if (lease === undefined) return;
    context.log.debug({}, "leading");
    await scoped(signal, (term) => {
      const leader = `${config.name} ${lease.spec?.leaseTransitions}`;
      const transport = amending(context.client.transport, (request) => ({
        ...request,
        signal: request.signal ?? term.signal,
        headers: { ...request.headers, [LEADER_HEADER]: leader },
      }));
      return runAll(term.signal, [
        (stop) => keepRunning(loop, { ...context, client: new Client(transport) }, stop),
        (stop) => election.hold(lease, stop).finally(() => term.abort()),
      ]);
    });
    if (signal.aborted) await election.resign(lease);
    else context.log.warn({}, "lost the lead");
  }
}

/** An object that makes a loop throw must not take the API down, through which it can be deleted. */
async function keepRunning(loop: Loop, context: Context, signal: AbortSignal): Promise<void> {
  for (let failures = 1; !signal.aborted; failures++) {
    try {
      return await loop(context, signal);
    } catch (error) {
      if (signal.aborted) return;
      context.log.error({ err: error }, "the loop failed, and will be started again");
      await sleep(context.clock, exponential(failures, 1000, 10_000), signal);
    }
  }
}

class Election {
  readonly #context: Context;
  readonly #config: LeaderElectionConfig;
  readonly #leaseMs: number;

  constructor(context: Context, config: LeaderElectionConfig) {
    this.#context = context;
    this.#config = config;
    this.#leaseMs = config.leaseSeconds * 1000;
  }

  /** A Lease has lapsed once we have seen it unchanged for its duration, on our own clock. */
  async win(signal: AbortSignal): Promise<Lease | undefined> {
    const { client, clock } = this.#context;
    const { name, identity, leaseSeconds } = this.#config;
    const metadata = { name, namespace: SYSTEM_NAMESPACE };
    let seen = { version: "", at: 0 };
    for (; !signal.aborted; await sleep(clock, 500, signal)) {
      const won = await this.#attempt(signal, async (bounded) => {
        const lease = await client.find(Leases, metadata, { signal: bounded });
        if (lease !== undefined && lease.metadata.resourceVersion !== seen.version) {
          seen = { version: lease.metadata.resourceVersion, at: clock.now() };
        }
        const {
          holderIdentity,
          leaseDurationSeconds = 0,
          leaseTransitions = 0,
        } = lease?.spec ?? {};
        if (
          holderIdentity &&
          holderIdentity !== identity &&
          clock.now() - seen.at < leaseDurationSeconds * 1000
        ) {
          return undefined;
        }
        const now = timestamp(clock);
        const spec = {
          holderIdentity: identity,
          leaseDurationSeconds: leaseSeconds,
          acquireTime: now,
          renewTime: now,
          leaseTransitions: leaseTransitions + 1,
        };
        return lease === undefined
          ? client.create(Leases, { metadata, spec }, { signal: bounded })
          : client.update(Leases, { ...lease, spec }, { signal: bounded });
      });
      if (won !== undefined) return won;
    }
    return undefined;
  }

  /** Resolves once the Lease has passed on, or could not be renewed in time. */
  async hold(won: Lease, signal: AbortSignal): Promise<void> {
    const { clock } = this.#context;
    let renewed = clock.now();
    let pause = this.#leaseMs / 4;
    for (
      await sleep(clock, pause, signal);
      !signal.aborted && clock.now() - renewed < this.#leaseMs;
      await sleep(clock, pause, signal)
    ) {
      const began = clock.now();
      const held = await this.#attempt(signal, (bounded) =>
        this.#amend(won, { renewTime: timestamp(clock) }, bounded),
      );
      if (held === false) return;
      if (held) renewed = began;
      pause = held ? this.#leaseMs / 4 : 250;
    }
  }

  /** Lets the next leader start without waiting. */
  async resign(won: Lease): Promise<void> {
    await this.#attempt(undefined, (bounded) => this.#amend(won, { holderIdentity: "" }, bounded));
  }

  async #amend(won: Lease, change: Lease["spec"], signal: AbortSignal): Promise<boolean> {
    const { client } = this.#context;
    const lease = await client.find(Leases, won.metadata, { signal });
    if (lease === undefined || lease.spec?.leaseTransitions !== won.spec?.leaseTransitions) {
      return false;
    }
    await client.update(Leases, { ...lease, spec: { ...lease.spec, ...change } }, { signal });
    return true;
  }

  /** Undefined if the server refuses or is slow, either of which only means trying again. */
  async #attempt<T>(
    signal: AbortSignal | undefined,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const { clock, log } = this.#context;
    try {
      return await withTimeout(
        { clock, signal, ms: Math.min(this.#leaseMs / 2, 4000), message: "the server is slow" },
        work,
      );
    } catch (error) {
      if (!(error instanceof ApiError || error instanceof TimeoutError || signal?.aborted)) {
        throw error;
      }
      const lasting = error instanceof ApiError && (error.code === 401 || error.code === 403);
      log[lasting ? "warn" : "debug"]({ error: messageOf(error) }, "could not reach the lease");
      return undefined;
    }
  }
}
