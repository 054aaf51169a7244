// BuildKit asks its client for secrets and registry logins, by gRPC over a connection that the client
// opened. dockerode's own session has no secrets, and listens on a port that any local user can reach.

import { once } from "node:events";
import http2, { type ServerHttp2Stream } from "node:http2";
import { registryOf } from "../../../../api/objects/task/images.ts";
import { randomHex } from "../../../../system/digest.ts";
import { getOwn } from "../../../../system/json.ts";
import { onAbort } from "../../../../system/lifetime.ts";
import { insulated } from "../../../../system/streams.ts";
import { Engine } from "../docker/engine.ts";
import { loginFor, type RegistryLogin } from "../runtime.ts";
import { encodeMessage, Message } from "./protobuf.ts";

interface Answers {
  secrets: ReadonlyMap<string, Buffer>;
  logins: readonly RegistryLogin[];
}

const GrpcStatus = { ok: "0", notFound: "5", unimplemented: "12" } as const;
/** A byte that says whether the message is compressed, and then its length. */
const FRAME_HEADER_BYTES = 5;
const SERVING = 1;

/** Each returns undefined for what there is not. */
const METHODS: Record<string, (request: Message, answers: Answers) => Buffer | undefined> = {
  "/grpc.health.v1.Health/Check": () => encodeMessage(SERVING),
  "/moby.buildkit.secrets.v1.Secrets/GetSecret": (request, { secrets }) => {
    const value = secrets.get(request.text(1));
    return value && encodeMessage(value);
  },
  "/moby.filesync.v1.Auth/Credentials": (request, { logins }) => {
    const {
      username = "",
      password = "",
      identitytoken,
    } = loginFor(logins, registryOf(`${request.text(1)}/`)) ?? {};
    const pair = identitytoken ? ["", identitytoken] : [username, password];
    return encodeMessage(...pair.map((text) => Buffer.from(text)));
  },
};

/** Returns the session's id. It lasts until `signal` aborts. */
export async function openSession(
  engine: Engine,
  answers: Answers,
  signal: AbortSignal,
): Promise<string> {
  const id = randomHex(16);
  const socket = await engine.hijack(
    "/session",
    {},
    {
      Upgrade: "h2c",
      "X-Docker-Expose-Session-Uuid": id,
      "X-Docker-Expose-Session-Name": "orchctl",
      "X-Docker-Expose-Session-Grpc-Method": Object.keys(METHODS),
    },
  );
  const session = http2.performServerHandshake(insulated(socket));
  session.on("error", () => session.destroy());
  session.on("stream", (stream, headers) => {
    stream.on("error", () => stream.destroy());
    answer(stream, headers[":path"] ?? "", answers).catch(() => stream.destroy());
  });
  onAbort(signal, () => {
    session.destroy();
    socket.destroy();
  });
  return id;
}

async function answer(stream: ServerHttp2Stream, path: string, answers: Answers): Promise<void> {
  const chunks: Buffer[] = [];
  await once(
    stream.on("data", (chunk: Buffer) => chunks.push(chunk)),
    "end",
  );
  const method = getOwn(METHODS, path);
  const reply = method?.(new Message(Buffer.concat(chunks).subarray(FRAME_HEADER_BYTES)), answers);
  const headers = { ":status": 200, "content-type": "application/grpc" };
  if (reply === undefined) {
    const status = method === undefined ? GrpcStatus.unimplemented : GrpcStatus.notFound;
    return stream.respond({ ...headers, "grpc-status": status }, { endStream: true });
  }
  const frameHeader = Buffer.alloc(FRAME_HEADER_BYTES);
  frameHeader.writeUInt32BE(reply.length, 1);
  stream.respond(headers, { waitForTrailers: true });
  stream.once("wantTrailers", () => stream.sendTrailers({ "grpc-status": GrpcStatus.ok }));
  stream.end(Buffer.concat([frameHeader, reply]));
}
