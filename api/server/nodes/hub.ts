// The tunnels that agents hold open to this server, and the way to those that other servers hold.

import type { Duplex } from "node:stream";
import { bytesOf, capped, collect, lines } from "../../../system/bytes.ts";
import { messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { onAbort, withTimeout } from "../../../system/lifetime.ts";
import { splice } from "../../../system/streams.ts";
import { validate } from "../../schema/validate.ts";
import { count, object } from "../../schema/schema.ts";
import type { Heartbeat, NodeCall, Usage } from "../../wire/node-calls.ts";
import { ApiError } from "../../wire/status.ts";
import { answerCalls, Caller, sending } from "../../wire/tunnel.ts";
import type { Core } from "../core.ts";
import type { PeerCall, Peers } from "./peers.ts";

const amounts = object("", { cpu: count(""), memory: count(""), disk: count("") }, [
  "cpu",
  "memory",
  "disk",
]);
const usageSchema = object("", { used: amounts, total: amounts, tasks: count("") }, [
  "used",
  "total",
  "tasks",
]);

const ANSWER_MS = 15_000;
const MAX_ANSWER_BYTES = 2 ** 26;
const PEER_MS = 1000;
/** A tunnel that misses this many heartbeats is closed. */
const MISSED_HEARTBEATS = 10;

interface NodeTunnel {
  caller: Caller<NodeCall>;
  heard: { at: number; usage: Usage } | undefined;
}

/** The agents' tunnels: those held here and, through other servers, all the rest. */
export class NodeHub {
  readonly #core: Core;
  readonly #peers: Peers;
  readonly #heartbeatMs: number;
  readonly #links = new Map<string, NodeTunnel>();

  constructor(core: Core, peers: Peers, heartbeatMs: number) {
    this.#core = core;
    this.#peers = peers;
    this.#heartbeatMs = heartbeatMs;
  }

  /** Holds a node's tunnel until it closes, falls silent or is replaced. */
  async attach(node: string, socket: Duplex, signal: AbortSignal): Promise<void> {
    const { clock, log } = this.#core;
    const link: NodeTunnel = { caller: new Caller(socket), heard: this.#links.get(node)?.heard };
    const close = (): void => link.caller.close();
    this.#links.get(node)?.caller.close();
    this.#links.set(node, link);
    const release = onAbort(signal, close);
    let cancel = clock.after(ANSWER_MS, close);
    try {
      const stream = await link.caller.open({ call: "heartbeats", intervalMs: this.#heartbeatMs });
      for await (const line of lines(stream, 4096)) {
        const { value, problems } = validate(usageSchema, JSON.parse(line));
        if (problems.length > 0) throw new Error("its heartbeat is malformed");
        link.heard = { at: clock.now(), usage: unsafeCast<Usage>(value) };
        stream.write(".");
        cancel();
        cancel = clock.after(Math.max(ANSWER_MS, MISSED_HEARTBEATS * this.#heartbeatMs), close);
      }
    } catch (error) {
      log.debug({ node, error: messageOf(error) }, "a node's tunnel broke");
    } finally {
      cancel();
      release();
      close();
      if (this.#links.get(node) === link) this.#links.delete(node);
    }
  }

  /** Makes a call to a node, through whichever server heard from it last. */
  async open(node: string, call: NodeCall, signal: AbortSignal): Promise<Duplex> {
    const { clock } = this.#core;
    const local = this.#links.get(node);
    const localSilence =
      local === undefined ? Infinity : clock.now() - (local.heard?.at ?? clock.now());
    const remote = localSilence < 2 * this.#heartbeatMs ? [] : await this.#peerHeartbeats();
    const holder = remote
      .filter(({ heartbeat }) => heartbeat.node === node && heartbeat.silentMs < localSilence)
      .toSorted((a, b) => a.heartbeat.silentMs - b.heartbeat.silentMs)[0];
    const opening =
      holder?.peer.open({ call: "node", node, forward: call }, signal) ??
      local?.caller.open(call, signal);
    if (opening === undefined) {
      throw new ApiError("ServiceUnavailable", `node ${node} is not connected`);
    }
    return new Promise((resolve, reject) => {
      const cancel = clock.after(ANSWER_MS, () =>
        reject(new ApiError("ServiceUnavailable", `node ${node} does not answer`)),
      );
      opening.then(resolve, reject).finally(cancel);
    });
  }

  /** Makes a call that a node answers with one JSON value. */
  async ask<T>(
    node: string,
    call: NodeCall,
    signal: AbortSignal,
    maxBytes: number = MAX_ANSWER_BYTES,
  ): Promise<T> {
    const stream = await this.open(node, call, signal);
    const tooLarge = (): Error => new Error(`the answer of node ${node} is too large`);
    const body = await collect(capped(stream.end(), maxBytes, tooLarge));
    return unsafeCast<T>(JSON.parse(body.toString()));
  }

  async heartbeats(): Promise<Heartbeat[]> {
    const all = [
      ...(await this.#peerHeartbeats()).map(({ heartbeat }) => heartbeat),
      ...this.#ownHeartbeats(),
    ];
    return Array.from(
      new Map(
        all.toSorted((a, b) => b.silentMs - a.silentMs).map((each) => [each.node, each]),
      ).values(),
    );
  }

  /** Answers another server. */
  servePeer(socket: Duplex, signal: AbortSignal): Promise<void> {
    return answerCalls<PeerCall>(
      socket,
      async (call, callSignal) => {
        if (call.call === "heartbeats") {
          return sending(bytesOf(JSON.stringify(this.#ownHeartbeats())));
        }
        const upstream = await this.#links.get(call.node)?.caller.open(call.forward, callSignal);
        if (upstream === undefined) {
          throw new ApiError("ServiceUnavailable", `node ${call.node} is not connected`);
        }
        return (stream) => splice(stream, upstream);
      },
      signal,
    );
  }

  #ownHeartbeats(): Heartbeat[] {
    const now = this.#core.clock.now();
    return Array.from(this.#links).flatMap(([node, { heard }]) =>
      heard ? [{ node, silentMs: Math.round(now - heard.at), usage: heard.usage }] : [],
    );
  }

  async #peerHeartbeats(): Promise<{ peer: Caller<PeerCall>; heartbeat: Heartbeat }[]> {
    const { clock, log } = this.#core;
    const answers = await Promise.all(
      this.#peers.urls().map(async (url) => {
        try {
          return await withTimeout(
            { clock, ms: PEER_MS, message: "it did not answer in time" },
            async (signal) => {
              const peer = await this.#peers.connect(url);
              const body = await collect((await peer.open({ call: "heartbeats" }, signal)).end());
              return unsafeCast<Heartbeat[]>(JSON.parse(body.toString())).map((heartbeat) => ({
                peer,
                heartbeat,
              }));
            },
          );
        } catch (error) {
          log.debug({ url, error: messageOf(error) }, "another server cannot be reached");
          return [];
        }
      }),
    );
    return answers.flat();
  }
}
