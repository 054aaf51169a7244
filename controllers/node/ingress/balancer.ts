import { type Clock, sleep } from "../../../system/clock.ts";
import { isReachable } from "../../../system/dial.ts";
import { scoped } from "../../../system/lifetime.ts";
import { type Address, formatHostPort } from "../../../system/listen.ts";
import type { Backend } from "./config.ts";
import { Http1Pool } from "./http1-pool.ts";
import { Http2Pool } from "./http2-pool.ts";
import type { Pool } from "./pool.ts";

/** After a task has not taken a connection, the others are preferred for this long. */
const AVOID_MS = 2000;
const PROBE_EVERY_MS = 1000;
const PROBE_MS = 3000;

export interface Member {
  address: Address;
  pool: Pool;
  avoidUntil: number;
}

/** Spreads one backend's requests over its tasks. */
export class Balancer {
  backend: Backend;
  readonly #clock: Clock;
  #members: Member[] = [];
  #turn = 0;

  constructor(backend: Backend, clock: Clock) {
    this.backend = backend;
    this.#clock = clock;
    this.configure(backend);
  }

  /** The protocol stays the same for a backend's `id`. */
  configure(backend: Backend): void {
    const leaving = new Map(this.#members.map((each) => [formatHostPort(each.address), each]));
    this.backend = backend;
    this.#members = backend.targets.map((address) => {
      const known = leaving.get(formatHostPort(address));
      leaving.delete(formatHostPort(address));
      return known ?? { address, pool: poolFor(address, backend), avoidUntil: 0 };
    });
    for (const member of leaving.values()) void this.#retire(member);
  }

  close(): void {
    this.configure({ ...this.backend, targets: [] });
  }

  /** The next task in turn that is not among `tried`. */
  next(tried: readonly Member[]): Member | undefined {
    const now = this.#clock.now();
    let avoided: Member | undefined;
    for (let left = this.#members.length; left > 0; left--) {
      this.#turn = (this.#turn + 1) % this.#members.length;
      const member = this.#members[this.#turn];
      if (member === undefined || tried.includes(member)) continue;
      if (member.avoidUntil <= now) return member;
      avoided ??= member;
    }
    return avoided;
  }

  avoid(member: Member): void {
    member.avoidUntil = this.#clock.now() + AVOID_MS;
  }

  /** A task that has left may finish its requests. If its machine has gone, nothing else would end them. */
  #retire({ address, pool }: Member): Promise<void> {
    return scoped(undefined, async (scope) => {
      const finish = (): void => scope.abort();
      pool.close().then(finish, finish);
      for (;;) {
        await sleep(this.#clock, PROBE_EVERY_MS, scope.signal);
        if (scope.signal.aborted) return;
        if (!(await isReachable(address, this.#clock, PROBE_MS))) return pool.destroy();
      }
    });
  }
}

function poolFor(address: Address, { protocol, api }: Backend): Pool {
  return protocol === "http2" ? new Http2Pool(address) : new Http1Pool(address, api);
}
