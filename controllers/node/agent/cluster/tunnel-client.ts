import type { Duplex } from "node:stream";
import { Nodes } from "../../../../api/objects/node.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import type { NodeCall, Usage } from "../../../../api/wire/node-calls.ts";
import { ApiError, isApiError } from "../../../../api/wire/status.ts";
import { type Answer, answerCalls } from "../../../../api/wire/tunnel.ts";
import { exponential, sleep } from "../../../../system/clock.ts";
import { aborted, scoped } from "../../../../system/lifetime.ts";
import type { Context } from "../../../loop/context.ts";

/** Any reason is cheaper than the default one, which captures a stack trace at every heartbeat. */
const ANSWERED = "answered";

export interface TunnelOptions {
  node: string;
  /** `KEY=VALUE` sets a label, and `KEY` alone removes one. */
  labels: string[];
  usage(): Usage;
  answer: Answer<Exclude<NodeCall, { call: "heartbeats" }>>;
  onChange(): void;
  /** Drops every connection to the current server, so that all move on to the next. */
  failOver(): void;
  /** Whether there is another server to turn to, which makes it worth giving up on one early. */
  hasAlternatives: boolean;
}

/** The tunnel that the agent dials, through which the server hears its heartbeats and makes its calls. */
export class TunnelClient {
  readonly #context: Context;
  readonly #options: TunnelOptions;
  #connected = false;

  constructor(context: Context, options: TunnelOptions) {
    this.#context = context;
    this.#options = options;
  }

  get connected(): boolean {
    return this.#connected;
  }

  /** Keeps dialling. Rejects only if the cluster no longer accepts this node. */
  async run(signal: AbortSignal): Promise<void> {
    const { client, clock, log } = this.#context;
    const { node, labels } = this.#options;
    for (let failures = 0; !signal.aborted; failures++) {
      try {
        await scoped(signal, async (scope) => {
          const socket = await client.transport.upgrade({
            method: "GET",
            path: pathOf(Nodes, { name: node }, "tunnel"),
            query: { label: labels },
            signal: scope.signal,
          });
          await answerCalls<NodeCall>(
            socket,
            (call, callSignal) =>
              call.call === "heartbeats"
                ? this.#beat(call.intervalMs, scope, callSignal)
                : this.#options.answer(call, callSignal),
            scope.signal,
          );
        });
      } catch (error) {
        if (signal.aborted) return;
        if (
          !(error instanceof ApiError) ||
          isApiError(error, "Unauthorized", "NotFound", "Invalid")
        ) {
          throw error;
        }
        log[failures === 1 ? "warn" : "debug"](
          { error: error.message },
          "cannot reach the control plane; tasks keep running",
        );
      }
      if (this.#connected) failures = 0;
      this.#setConnected(false);
      await sleep(clock, exponential(failures, 100, 1000), signal);
    }
  }

  #setConnected(connected: boolean): void {
    if (connected === this.#connected) return;
    this.#connected = connected;
    this.#context.log.debug(
      {},
      connected ? "connected to the control plane" : "disconnected from the control plane",
    );
    this.#options.onChange();
  }

  async #beat(
    intervalMs: number,
    tunnel: AbortController,
    signal: AbortSignal,
  ): Promise<(stream: Duplex) => Promise<void>> {
    const { clock } = this.#context;
    const { usage, failOver, hasAlternatives } = this.#options;
    const patienceMs = hasAlternatives
      ? Math.max(intervalMs * 0.75, 500)
      : Math.max(intervalMs * 2, 3000);
    return async (stream) => {
      const beat = async (): Promise<boolean> =>
        scoped(signal, async (answered) => {
          stream.once("data", () => answered.abort(ANSWERED)).write(`${JSON.stringify(usage())}\n`);
          await sleep(clock, patienceMs, answered.signal);
          // If this process was the one that stalled, the answer is waiting to be read.
          await sleep(clock, 50, answered.signal);
          return answered.signal.aborted;
        });
      for (let began = clock.now(); !signal.aborted && (await beat()); began = clock.now()) {
        if (!signal.aborted) this.#setConnected(true);
        await sleep(clock, began + intervalMs - clock.now(), signal);
      }
      if (!signal.aborted) failOver();
      tunnel.abort();
      await aborted(signal);
    };
  }
}
