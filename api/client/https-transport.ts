import type { ClientRequest, IncomingMessage } from "node:http";
import { type Agent, request as httpsRequest } from "node:https";
import type { Socket } from "node:net";
import { type Duplex, pipeline } from "node:stream";
import { type Bytes, collect, lines } from "../../system/bytes.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { codeOf, messageOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import { onAbort } from "../../system/lifetime.ts";
import {
  BOOKMARK_INTERVAL_MS,
  MediaType,
  type Request,
  searchOf,
  type Transport,
  type WatchEvent,
} from "../wire/messages.ts";
import { ApiError, fromStatus, parseStatus, isApiError } from "../wire/status.ts";
import type { Access } from "./kubeconfig.ts";
import { agentTrusting } from "./tls-agent.ts";

const CONNECT_MS = 3000;
const ANSWER_MS = 20_000;
const RETRY_MS = 250;
const WATCH_IDLE_MS = 2.5 * BOOKMARK_INTERVAL_MS;

/** The request was never sent, so it is safe to send elsewhere whatever it does. */
class Unreached extends ApiError {}

interface Answer {
  response: IncomingMessage;
  upgraded?: Duplex;
}

/** Talks to one server until it fails, and then to the next. */
export class HttpsTransport implements Transport {
  /** The credential can be replaced while in use. */
  readonly access: Access;
  readonly #agent: Agent;
  readonly #patienceMs: number;
  #turn = 0;

  /** For `patienceMs` after every server has failed, what is safe to send again is tried again. */
  constructor(access: Access, patienceMs: number = 0) {
    this.access = access;
    this.#patienceMs = patienceMs;
    this.#agent = agentTrusting(access.ca, {
      keepAlive: true,
      timeout: 30_000,
      maxFreeSockets: 16,
      servername: access.serverName,
    });
  }

  get server(): string {
    return this.access.servers[this.#turn % this.access.servers.length] ?? "";
  }

  async json(request: Request): Promise<unknown> {
    const { response } = await this.#send(request, {});
    return JSON.parse((await collect(this.#body(request, response))).toString());
  }

  async events(request: Request): Promise<AsyncIterable<WatchEvent>> {
    const { response } = await this.#send(request, {});
    const turn = this.#turn;
    // A watch that is silent beyond its bookmarks has a dead connection or a frozen server.
    response.socket.setTimeout(request.query?.["allowWatchBookmarks"] ? WATCH_IDLE_MS : 0);
    const body = this.#body(request, response);
    const moveOn = (): void => this.#moveOn(turn);
    return (async function* () {
      try {
        for await (const line of lines(body)) {
          const event = unsafeCast<WatchEvent | { type: "ERROR"; object: unknown }>(
            JSON.parse(line),
          );
          if (event.type === "ERROR") throw fromStatus(event.object);
          yield event;
        }
      } catch (error) {
        if (isApiError(error, "ServiceUnavailable")) moveOn();
        throw error;
      }
    })();
  }

  async bytes(request: Request): Promise<Bytes> {
    const { response } = await this.#send(request, {});
    response.socket.setTimeout(0);
    return this.#body(request, response);
  }

  async upgrade(request: Request): Promise<Duplex> {
    const { response, upgraded } = await this.#send(request, {
      connection: "Upgrade",
      upgrade: "orchctl",
    });
    if (upgraded !== undefined) return upgraded;
    response.destroy();
    throw new ApiError(
      "ServiceUnavailable",
      `${this.server} did not upgrade the connection; a proxy in between must pass TCP through`,
    );
  }

  /** Gives up on the current server, and on everything that is waiting for it. */
  failOver(): void {
    this.#turn++;
    this.close();
  }

  close(): void {
    this.#agent.destroy();
  }

  #moveOn(turn: number): void {
    if (turn === this.#turn) this.#turn++;
  }

  async #send(request: Request, headers: Record<string, string>): Promise<Answer> {
    const until = systemClock.now() + this.#patienceMs;
    for (let left = this.access.servers.length; ; left--) {
      const turn = this.#turn;
      try {
        const answer = await this.#exchange(request, headers);
        const { statusCode = 0, headersDistinct } = answer.response;
        for (const warning of headersDistinct["warning"] ?? []) {
          request.onWarning?.(warning.replace(/^\d+ \S+ "(.*)"$/, "$1").replaceAll(/\\(.)/g, "$1"));
        }
        if (statusCode < 300) return answer;
        throw parseStatus(await collect(this.#body(request, answer.response)), statusCode);
      } catch (error) {
        if (!isApiError(error, "ServiceUnavailable")) throw error;
        this.#moveOn(turn);
        if (!(error instanceof Unreached || request.method === "GET")) throw error;
        if (left > 1) continue;
        if (systemClock.now() >= until) throw error;
        await sleep(systemClock, RETRY_MS, request.signal);
      }
    }
  }

  #exchange(request: Request, extra: Record<string, string>): Promise<Answer> {
    const { server } = this;
    const { token, servers } = this.access;
    const body = request.body === undefined ? undefined : JSON.stringify(request.body);
    const headers = {
      ...(token === undefined ? {} : { authorization: `Bearer ${token}` }),
      ...(body === undefined
        ? {}
        : { "content-type": MediaType.json, "content-length": Buffer.byteLength(body) }),
      ...request.headers,
      ...extra,
    };
    const search = searchOf(request.query).toString();
    return new Promise((resolve, reject) => {
      request.signal?.throwIfAborted();
      const outgoing = httpsRequest(server, {
        method: request.method,
        path: request.path + (search && `?${search}`),
        headers,
        agent: this.#agent,
      });
      const release = onAbort(request.signal, () => outgoing.destroy());
      // A read can go to another server, so it need not wait as long.
      const connected = watchSilence(
        outgoing,
        request.method === "GET" && servers.length > 1 ? 2 * CONNECT_MS : ANSWER_MS,
      );
      outgoing.once("close", release);
      outgoing.on("error", (error) => {
        const failure = new (connected() ? ApiError : Unreached)(
          "ServiceUnavailable",
          explain(server, error),
        );
        reject(request.signal?.aborted ? request.signal.reason : failure);
      });
      outgoing.once("response", (response) => resolve({ response }));
      outgoing.once("upgrade", (response, socket, head) => {
        socket.setTimeout(0);
        if (head.length > 0) socket.unshift(head);
        resolve({ response, upgraded: socket });
      });
      if (request.upload === undefined) outgoing.end(body);
      else {
        pipeline(
          request.upload(),
          outgoing,
          (error) =>
            error &&
            !outgoing.socket?.errored &&
            codeOf(error) !== "ERR_STREAM_PREMATURE_CLOSE" &&
            reject(error),
        );
      }
    });
  }

  async *#body(request: Request, response: IncomingMessage): Bytes {
    const { server } = this;
    try {
      yield* response;
    } catch (error) {
      request.signal?.throwIfAborted();
      throw new ApiError(
        "ServiceUnavailable",
        `the connection to ${server} was lost: ${messageOf(error)}`,
      );
    }
  }
}

/** Ends a request that hears nothing. Returns a function that says whether it ever connected. */
function watchSilence(outgoing: ClientRequest, answerMs: number): () => boolean {
  let connected = false;
  outgoing.on("timeout", () => outgoing.destroy(new Error("it does not answer")));
  outgoing.once("socket", (socket: Socket) => {
    const arm = (): void => {
      connected = true;
      socket.setTimeout(answerMs);
    };
    if (outgoing.reusedSocket) arm();
    else socket.setNoDelay().setTimeout(CONNECT_MS).once("secureConnect", arm);
  });
  return () => connected;
}

function explain(server: string, error: Error): string {
  const code = codeOf(error) ?? "";
  if (code === "ECONNREFUSED") {
    return `no server is listening at ${server}. Start one with \`orchctl server\`, or name another with --kubeconfig.`;
  }
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    return `the certificate of ${server} is not for that name. Start the server with --tls-san NAME.`;
  }
  if (code === "CERT_HAS_EXPIRED" || code === "CERT_NOT_YET_VALID") {
    return `the certificate of ${server} is not valid now. Check the clocks of both machines.`;
  }
  if (/CERT|SIGNATURE/.test(code)) {
    return `${server} is not the cluster that this credential is for: ${error.message}`;
  }
  return `cannot reach the server at ${server}: ${messageOf(error)}`;
}
