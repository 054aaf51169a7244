import type { Duplex } from "node:stream";
import { sleep, timestamp } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { messageOf } from "../../../system/errors.ts";
import { resourceOf } from "../../objects/definition.ts";
import { Leases } from "../../objects/lease.ts";
import { SYSTEM_NAMESPACE } from "../../objects/well-known.ts";
import type { NodeCall } from "../../wire/node-calls.ts";
import { ignoreErrors } from "../../wire/status.ts";
import { Caller } from "../../wire/tunnel.ts";
import { SYSTEM_USER } from "../access/user.ts";
import type { Core } from "../core.ts";
import type { Registry } from "../resources/registry.ts";
import { storeKey } from "../storage/codec.ts";

export type PeerCall = { call: "heartbeats" } | { call: "node"; node: string; forward: NodeCall };

export const PEER_PATH = "/peer";

const PREFIX = "server-";
/** What the store keys of the servers' Leases begin with. */
export const SERVER_LEASES = storeKey(resourceOf(Leases), `${SYSTEM_NAMESPACE}/${PREFIX}`);
export const RENEW_MS = 10_000;
/** A server that has not renewed for this long is struck off. It signs on again if it returns. */
const FORGET_MS = 60_000;

/** The other servers on the same store, each of which keeps a Lease naming its URL. */
export class Peers {
  readonly #core: Core;
  readonly #dial: (url: string) => Promise<Duplex>;
  readonly #callers = new Map<string, Promise<Caller<PeerCall>>>();
  #self: string | undefined;

  constructor(core: Core, dial: (url: string) => Promise<Duplex>) {
    this.#core = core;
    this.#dial = dial;
  }

  urls(): string[] {
    return this.#core.cache
      .list(Leases, SYSTEM_NAMESPACE)
      .flatMap(({ metadata, spec }) =>
        metadata.name.startsWith(PREFIX) ? (spec?.holderIdentity ?? []) : [],
      )
      .filter((url) => url !== this.#self);
  }

  connect(url: string): Promise<Caller<PeerCall>> {
    const known = this.#callers.get(url);
    if (known !== undefined) return known;
    const caller = this.#dial(url).then((socket) => new Caller<PeerCall>(socket));
    const forget = (): boolean => this.#callers.delete(url);
    void caller.then(({ closed }) => closed).then(forget, forget);
    this.#callers.set(url, caller);
    return caller;
  }

  /** Keeps this server on the list, as `url`, and the dead off it. */
  async run(url: string, registry: Registry, signal: AbortSignal): Promise<void> {
    const { cache, clock, log } = this.#core;
    const writer = { user: SYSTEM_USER };
    const metadata = { namespace: SYSTEM_NAMESPACE, name: PREFIX + sha256(url).slice(0, 12) };
    const firstSeen = new WeakMap<object, number>();
    this.#self = url;
    while (!signal.aborted) {
      try {
        const lease = { metadata, spec: { holderIdentity: url, renewTime: timestamp(clock) } };
        await (cache.get(Leases, metadata)
          ? registry.update(Leases, metadata, writer, () => lease)
          : registry.create(Leases, lease, writer, SYSTEM_NAMESPACE));
        for (const other of cache
          .list(Leases, SYSTEM_NAMESPACE)
          .filter((each) => each.metadata.name.startsWith(PREFIX))) {
          firstSeen.set(other, firstSeen.get(other) ?? clock.now());
          if (clock.now() - (firstSeen.get(other) ?? 0) < FORGET_MS) continue;
          this.#hangUp(other.spec?.holderIdentity ?? "");
          await ignoreErrors(
            ["NotFound", "Conflict"],
            registry.delete(Leases, other.metadata, writer, { preconditions: other.metadata }),
          );
        }
      } catch (error) {
        log.warn({ error: messageOf(error) }, "could not announce this server to the others");
      }
      await sleep(clock, RENEW_MS, signal);
    }
    for (const peer of this.#callers.keys()) this.#hangUp(peer);
    await registry
      .delete(Leases, metadata, writer, {})
      .catch((error: unknown) => log.debug({ error: messageOf(error) }, "could not sign off"));
  }

  #hangUp(url: string): void {
    // One that never connected has been reported by whoever asked for it.
    this.#callers.get(url)?.then(
      (caller) => caller.close(),
      () => {},
    );
  }
}
