import type { Etcd3, IOptions } from "etcd3";
import { messageOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import { connect } from "./etcd-connect.ts";
import { CompactedError, FullError, UnavailableError } from "./store.ts";

export interface EtcdOptions {
  urls: readonly string[];
  auth?: { username: string; password: string };
  /** Its history is for etcd itself to drop, as other programs may need theirs. */
  leavesCompaction?: boolean;
  tls?: { ca?: Buffer; cert?: Buffer; key?: Buffer };
}

/** Longer than an etcd election, and short enough to try another member within a node's grace. */
const CALL_DEADLINE_MS = 3000;

type Policy = NonNullable<NonNullable<IOptions["faultHandling"]>["global"]>;

/** etcd3's own retries would resend a committed transaction, and report it as a conflict. */
const NO_RETRIES = unsafeCast<Policy>({ execute: async (call: () => unknown) => call() });

const FULL =
  "etcd is over its quota, and takes only deletions. Delete what you no longer need (a running task takes `--force`), then run " +
  "`etcdctl defrag --cluster` and `etcdctl alarm disarm`. If it fills again, raise etcd's --quota-backend-bytes.";

/** Another member would say the same. */
export class DeniedError extends UnavailableError {}

/** One client per member of an etcd cluster. Calls stay with a member until it fails. */
export class EtcdMembers {
  readonly #options: EtcdOptions;
  readonly #clients = new Map<number, Etcd3>();
  /** Grows by one per failure; the member in use is this modulo their number. */
  #turn = 0;
  /** Told when calls move to another member, so that streams can follow. */
  readonly onMove = new Set<() => void>();

  constructor(options: EtcdOptions) {
    this.#options = options;
  }

  /** Makes one call, and never repeats it. */
  async call<T>(work: (client: Etcd3) => Promise<T>, revision: number = 0): Promise<T> {
    const turn = this.#turn;
    try {
      return await work(this.#client());
    } catch (error) {
      const message = messageOf(error);
      if (message.includes("has been compacted")) throw new CompactedError(revision);
      if (message.includes("database space exceeded")) throw new FullError(FULL);
      const url = this.#url(turn);
      if (message.includes("permission denied")) {
        throw new DeniedError(
          `etcd at ${url} denies its user this call. Give it a role that may read and write --etcd-prefix.`,
        );
      }
      if (turn === this.#turn) this.#move();
      throw new UnavailableError(`etcd at ${url} did not answer: ${message}`);
    }
  }

  /** Makes a call that is safe to repeat, trying each member once. */
  async retrying<T>(work: (client: Etcd3) => Promise<T>, revision?: number): Promise<T> {
    for (let left = this.#options.urls.length; ; left--) {
      try {
        return await this.call(work, revision);
      } catch (error) {
        if (!(error instanceof UnavailableError) || error instanceof DeniedError || left === 1) {
          throw error;
        }
      }
    }
  }

  close(): void {
    for (const client of this.#clients.values()) client.close();
    this.#clients.clear();
  }

  #move(): void {
    this.#turn++;
    for (const listener of Array.from(this.onMove)) listener();
  }

  #url(turn: number): string {
    return this.#options.urls[turn % this.#options.urls.length] ?? "";
  }

  #client(): Etcd3 {
    const index = this.#turn % this.#options.urls.length;
    const { tls, auth } = this.#options;
    const client =
      this.#clients.get(index) ??
      connect({
        hosts: this.#url(index),
        auth,
        // etcd3 uses the system's authorities where `rootCertificate` is undefined.
        credentials: tls && {
          rootCertificate: unsafeCast<Buffer>(tls.ca),
          certChain: tls.cert,
          privateKey: tls.key,
        },
        faultHandling: { global: NO_RETRIES, host: () => NO_RETRIES },
        defaultCallOptions: (call) =>
          call.isStream ? {} : { deadline: Date.now() + CALL_DEADLINE_MS },
        grpcOptions: {
          "grpc.max_receive_message_length": -1,
          "grpc.initial_reconnect_backoff_ms": 200,
          "grpc.max_reconnect_backoff_ms": 1000,
          "grpc.enable_retries": 0,
          "grpc.enable_channelz": 0,
          "grpc.enable_http_proxy": 0,
        },
      });
    this.#clients.set(index, client);
    return client;
  }
}
