import { once } from "node:events";
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import { createServer, type Server } from "node:https";
import { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { onAbort } from "../../../system/lifetime.ts";
import { splice } from "../../../system/streams.ts";
import type { WatchEvent } from "../../wire/messages.ts";
import { ApiError, toStatus } from "../../wire/status.ts";
import type { Call, Reply } from "../call.ts";
import type { Dispatcher } from "../dispatch.ts";
import { AnonymousConnections } from "./anonymous-connections.ts";
import { callOf } from "./call.ts";

/** Clients refuse a response whose headers are too large. */
const MAX_WARNING_BYTES = 8000;

/** Each event is encoded once, however many watchers it goes to. */
const encodedEvents = new WeakMap<object, string>();

/** What is served on the same port beside the API. */
export interface Pages {
  has(path: string): boolean;
  answer(request: IncomingMessage, response: ServerResponse, onAuthenticated: () => void): void;
}

export function createListener(
  dispatcher: Dispatcher,
  certificate: { cert: string; key: string },
  pages: Pages | undefined,
): Server {
  // Uploads of large artifacts take as long as they take; idle keep-alives outlive our clients'.
  const server = createServer({
    ...certificate,
    requestTimeout: 0,
    headersTimeout: 30_000,
    keepAliveTimeout: 65_000,
    keepAlive: true,
    keepAliveInitialDelay: 30_000,
    maxHeaderSize: 2 ** 15,
  });
  const anonymous = new AnonymousConnections();
  const callFor = (request: IncomingMessage, warnings: string[]): Call => ({
    ...callOf(request, warnings),
    onAuthenticated: () => anonymous.trust(request.socket),
  });
  server.on("connection", (socket: Socket) => anonymous.add(socket));
  server.on("request", (request, response) => {
    const warnings: string[] = [];
    const call = callFor(request, warnings);
    if (pages?.has(call.path)) {
      if (anonymous.has(request.socket)) response.setHeader("connection", "close");
      return pages.answer(request, response, () => anonymous.trust(request.socket));
    }
    // An anonymous connection is closed after a while, so it is not offered for another request.
    const beforeReply = (): void => {
      if (anonymous.has(request.socket)) response.setHeader("connection", "close");
      if (warnings.length > 0) response.setHeader("warning", warningHeaders(warnings));
    };
    void answer(dispatcher, { call, request, response, beforeReply });
  });
  server.on(
    "upgrade",
    (request, socket, head) =>
      void upgrade(dispatcher, callFor(request, []), request, socket, head),
  );
  return server;
}

interface Exchange {
  call: Call;
  request: IncomingMessage;
  response: ServerResponse;
  beforeReply(): void;
}

async function answer(
  dispatcher: Dispatcher,
  { call, request, response, beforeReply }: Exchange,
): Promise<void> {
  response.once("close", () => call.scope.abort(null));
  try {
    const reply = await dispatcher.handle(call).finally(beforeReply);
    await send(reply, call, response);
  } catch (error) {
    if (response.headersSent) {
      response.destroy();
      return;
    }
    const refusal = dispatcher.refusalFor(error, call);
    writeJson(response, refusal.code, toStatus(refusal));
    endAfterBody(request, response);
  }
}

/** Reads on for a moment, so that a client in mid-upload gets to see the refusal. */
function endAfterBody(request: IncomingMessage, response: ServerResponse): void {
  if (request.complete) return void response.end();
  const timer = setTimeout(() => request.socket.destroy(), 2000).unref();
  request.once("end", () => response.end(() => clearTimeout(timer))).resume();
}

function writeJson(response: ServerResponse, status: number, body: unknown): ServerResponse {
  const text = JSON.stringify(body);
  response
    .writeHead(status, {
      "content-type": "application/json",
      "content-length": Buffer.byteLength(text),
    })
    .write(text);
  return response;
}

async function send(reply: Reply, call: Call, response: ServerResponse): Promise<void> {
  if (reply.kind === "json") return void writeJson(response, reply.status, reply.body).end();
  if (reply.kind === "tunnel" || reply.kind === "relay") {
    throw new ApiError("BadRequest", "this route needs an Upgrade header");
  }
  response
    .writeHead(200, {
      "content-type": reply.kind === "bytes" ? reply.type : "application/json",
      "x-content-type-options": "nosniff",
    })
    .flushHeaders();
  return reply.kind === "bytes"
    ? pipeline(reply.content, response, { signal: call.scope.signal })
    : sendEvents(reply.events, response, call.scope.signal);
}

async function sendEvents(
  events: AsyncIterable<WatchEvent<unknown>>,
  response: ServerResponse,
  signal: AbortSignal,
): Promise<void> {
  try {
    for await (const event of events) {
      const line = encodedEvents.get(event) ?? `${JSON.stringify(event)}\n`;
      encodedEvents.set(event, line);
      if (!response.write(line)) await once(response, "drain", { signal });
    }
    response.end();
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    response.end(`${JSON.stringify({ type: "ERROR", object: toStatus(error) })}\n`);
  }
}

function warningHeaders(warnings: readonly string[]): string[] {
  let room = MAX_WARNING_BYTES;
  const headers = warnings.map(
    (warning) =>
      `299 - ${JSON.stringify(
        warning
          .slice(0, 1000)
          .replaceAll(/\s+/g, " ")
          .replaceAll(/[^ -~]/g, "?"),
      )}`,
  );
  const kept = headers.filter((header) => (room -= header.length + 12) > 0);
  return kept.length === headers.length
    ? kept
    : [...kept, `299 - "and ${headers.length - kept.length} more warnings"`];
}

async function upgrade(
  dispatcher: Dispatcher,
  call: Call,
  request: IncomingMessage,
  socket: Duplex,
  head: Buffer,
): Promise<void> {
  socket.on("error", () => socket.destroy()).once("close", () => call.scope.abort(null));
  if (head.length > 0) socket.unshift(head);
  try {
    const reply = await dispatcher.handle(call);
    onAbort(call.scope.signal, () => socket.destroy());
    if (reply.kind === "tunnel") {
      socket.write(
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: orchctl\r\n\r\n",
      );
      await reply.use(socket);
    } else if (reply.kind === "relay") {
      // Only the handshake goes on to the node: the caller's credential must not.
      const handshake = Object.entries(request.headers).filter(([name]) =>
        /^(connection|upgrade|sec-websocket-.*)$/.test(name),
      );
      reply.upstream.write(
        `GET / HTTP/1.1\r\nhost: node\r\n${handshake.map(([name, value]) => `${name}: ${String(value)}\r\n`).join("")}\r\n`,
      );
      await splice(socket, reply.upstream);
    } else throw new ApiError("BadRequest", "this route cannot be upgraded");
  } catch (error) {
    const refusal = dispatcher.refusalFor(error, call);
    const body = JSON.stringify(toStatus(refusal));
    const headers = `Content-Type: application/json\r\nContent-Length: ${Buffer.byteLength(body)}\r\nConnection: close`;
    socket.end(
      `HTTP/1.1 ${refusal.code} ${STATUS_CODES[refusal.code]}\r\n${headers}\r\n\r\n${body}`,
      () => socket.destroy(),
    );
  }
}
