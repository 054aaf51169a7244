import { once } from "node:events";
import { rmSync, statSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { messageOf } from "../../../system/errors.ts";
import { getOwn, unsafeCast } from "../../../system/json.ts";
import type { Logger } from "../../../system/log.ts";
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

/** What an agent can ask of its edge. */
export interface Commands {
  configure(config: EdgeConfig): Promise<EdgeStatus>;
  replace(program: Program): Promise<void>;
  metrics(): string;
  stop(): void;
}

/** The edge's side of its socket. Whoever can enter the agent's folder may use it. */
export class ControlServer {
  /** The edge has no output of its own. What it has to say goes to its agent's log, if that is there. */
  readonly log: Logger = {
    debug: () => {},
    info: () => {},
    warn: (fields, message) => this.#tell({ level: "warn", fields, message }),
    error: (fields, message) => this.#tell({ level: "error", fields, message }),
    child: () => this.log,
  };

  readonly #followers = new Set<ServerResponse>();
  #socket: { path: string; inode: number } | undefined;
  /** Commands that change anything take turns. */
  #latest: Promise<unknown> = Promise.resolve();

  /** Takes the socket's place from any edge before it. */
  async listen(folder: string, greeting: Greeting, commands: Commands): Promise<void> {
    const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
      const result = this.#latest.then(work);
      this.#latest = Promise.allSettled([result]);
      return result;
    };
    const routes: Record<string, (body: unknown) => unknown> = {
      [EdgeRoute.config]: (body) => inTurn(() => commands.configure(unsafeCast<EdgeConfig>(body))),
      [EdgeRoute.replace]: (body) => inTurn(() => commands.replace(unsafeCast<Program>(body))),
      [EdgeRoute.metrics]: () => commands.metrics(),
      [EdgeRoute.stop]: () => commands.stop(),
    };
    const server = createServer((request, response) => {
      if (request.url === EdgeRoute.events) this.#follow(response, greeting);
      else void reply(request, response, getOwn(routes, request.url ?? ""));
    });
    const path = join(folder, EDGE_SOCKET);
    rmSync(path, { force: true });
    // It is never closed, since that would remove a successor's socket of the same name.
    await withSocketPath(folder, (short) => once(server.listen(short), "listening"));
    server.on("error", () => {});
    this.#socket = { path, inode: statSync(path).ino };
  }

  /** Whether its socket has gone or is another's, so that no agent could reach it again. */
  get isOrphaned(): boolean {
    const { path = "", inode } = this.#socket ?? {};
    return statSync(path, { throwIfNoEntry: false })?.ino !== inode;
  }

  /** Tells the agent that this edge is no longer the one to talk to. */
  dismiss(): void {
    for (const follower of this.#followers) follower.end();
    this.#followers.clear();
  }

  #follow(response: ServerResponse, greeting: Greeting): void {
    this.#followers.add(response.once("close", () => this.#followers.delete(response)));
    response.write(`${JSON.stringify(greeting)}\n`);
  }

  #tell(line: LogLine): void {
    for (const follower of this.#followers) {
      if (!follower.writableNeedDrain) follower.write(`${JSON.stringify(line)}\n`);
    }
  }
}

async function reply(
  request: IncomingMessage,
  response: ServerResponse,
  handle: ((body: unknown) => unknown) | undefined,
): Promise<void> {
  try {
    if (handle === undefined) throw new Error(`the edge has no route ${request.url}`);
    response.end(JSON.stringify((await handle(await json(request))) ?? null));
  } catch (error) {
    response.writeHead(500).end(messageOf(error));
  }
}
