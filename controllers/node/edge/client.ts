import { once } from "node:events";
import { readFile, rm } from "node:fs/promises";
import { type IncomingMessage, request } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { lines } from "../../../system/bytes.ts";
import { sha256 } from "../../../system/digest.ts";
import { codeOf, messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import type { Logger } from "../../../system/log.ts";
import { launch } from "./launch.ts";
import {
  EDGE_SOCKET,
  type EdgeConfig,
  EdgeRoute,
  type EdgeStatus,
  type Greeting,
  type LogLine,
  type Program,
} from "./protocol.ts";
import { withSocketPath } from "./socket-path.ts";

/** Longer than an edge waits for its successor to start. */
const ANSWER_MS = 40_000;
const MAX_LINE_BYTES = 2 ** 16;

/** A young generation this small is hardly slower, and saves some 25 MB once there has been load. */
const NODE_FLAGS = ["--max-semi-space-size=4"];

export interface EdgeClientOptions {
  /** The agent's. */
  folder: string;
  /** For a throwaway cluster, whose edge must not outlive it even if it is killed. */
  endsWithAgent: boolean;
  log: Logger;
  /** The edge has stopped, or has been replaced. */
  onLost(): void;
}

/** An agent's side of its edge. It finds the one that is running, starts one, or has an older one replaced. */
export class EdgeClient {
  readonly #options: EdgeClientOptions;
  #program: Program | undefined;
  #following: { events: IncomingMessage; build: string } | undefined;
  /** A build that failed to take over is not tried again. */
  #hasTriedUpgrade = false;

  constructor(options: EdgeClientOptions) {
    this.#options = options;
  }

  async isRunning(signal: AbortSignal): Promise<boolean> {
    return this.#following !== undefined || this.#follow(signal);
  }

  /** One call at a time. */
  async configure(config: EdgeConfig, signal: AbortSignal): Promise<EdgeStatus> {
    const { folder, log, endsWithAgent: endsWithParent } = this.#options;
    const program = (this.#program ??= await ownProgram());
    if (!(await this.isRunning(signal))) {
      const { build } = program;
      const child = await launch(program, [[{ type: "start", folder, build, endsWithParent }]]);
      if (endsWithParent) child.channel?.unref();
      else child.disconnect();
      child.unref();
      await this.#follow(signal);
    }
    if (this.#following?.build !== program.build && !this.#hasTriedUpgrade) {
      this.#hasTriedUpgrade = true;
      this.close();
      await call(folder, EdgeRoute.replace, program, signal).catch((error: unknown) =>
        log.error(
          { error: messageOf(error) },
          "could not upgrade the edge; the earlier one goes on",
        ),
      );
      await this.#follow(signal);
    }
    return unsafeCast<EdgeStatus>(await call(folder, EdgeRoute.config, config, signal));
  }

  /** In Prometheus's text format. */
  async metrics(): Promise<string> {
    if (this.#following === undefined) return "";
    return unsafeCast<string>(await call(this.#options.folder, EdgeRoute.metrics, null));
  }

  /** Leaves the edge running. */
  close(): void {
    this.#following?.events.destroy();
    this.#following = undefined;
  }

  /** Returns whether an edge is there. */
  async #follow(signal: AbortSignal): Promise<boolean> {
    const { folder, log } = this.#options;
    const events = await unlessAbsent(open(folder, EdgeRoute.events, null, signal));
    if (events === undefined) return false;
    const said = lines(events, MAX_LINE_BYTES)[Symbol.asyncIterator]();
    const greeting = unsafeCast<Greeting>(JSON.parse(String((await said.next()).value)));
    this.#following = { events, build: greeting.build };
    events.socket.setTimeout(0);
    const relay = async (): Promise<void> => {
      for (let line = await said.next(); line.done !== true; line = await said.next()) {
        const { level, fields, message } = unsafeCast<LogLine>(JSON.parse(line.value));
        log[level](fields, message);
      }
    };
    const lost = (): void => {
      if (this.#following?.events !== events) return;
      this.close();
      this.#options.onLost();
    };
    relay().then(lost, lost);
    return true;
  }
}

/** Stops the edge of an agent's folder, if it has one, and resolves once its ports are free. */
export async function stopEdge(folder: string): Promise<void> {
  // It exits without answering.
  await unlessAbsent(call(folder, EdgeRoute.stop, null));
  await rm(join(folder, EDGE_SOCKET), { force: true });
}

async function ownProgram(): Promise<Program> {
  const script = createRequire(import.meta.url).resolve("#edge");
  const argv = [process.execPath, ...NODE_FLAGS, script];
  return { argv, build: sha256([process.version, ...NODE_FLAGS, await readFile(script)].join()) };
}

function unlessAbsent<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) =>
    ["ENOENT", "ECONNREFUSED", "ECONNRESET", "EPIPE"].includes(codeOf(error) ?? "")
      ? undefined
      : Promise.reject(error),
  );
}

function open(
  folder: string,
  path: string,
  body: unknown,
  signal?: AbortSignal,
): Promise<IncomingMessage> {
  return withSocketPath(folder, async (socketPath) => {
    const options = { socketPath, path, method: "POST", agent: false, timeout: ANSWER_MS, signal };
    const outgoing = request(options).end(JSON.stringify(body));
    // Once the answer has begun, its reader hears of a failure.
    outgoing.on("error", () => {});
    outgoing.on("timeout", () => outgoing.destroy(new Error("the edge process does not answer")));
    return unsafeCast<[IncomingMessage]>(await once(outgoing, "response"))[0];
  });
}

async function call(
  folder: string,
  path: string,
  body: unknown,
  signal?: AbortSignal,
): Promise<unknown> {
  const response = await open(folder, path, body, signal);
  const content = await text(response);
  if (response.statusCode !== 200) throw new Error(content);
  return JSON.parse(content);
}
