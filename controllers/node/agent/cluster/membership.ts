import { X509Certificate } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect } from "node:tls";
import { Client } from "../../../../api/client/client.ts";
import { HttpsTransport } from "../../../../api/client/https-transport.ts";
import { Nodes } from "../../../../api/objects/node.ts";
import { SERVER_NAME } from "../../../../api/objects/well-known.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import { type Credential, JOIN_PATH, parseJoinToken } from "../../../../api/wire/node-calls.ts";
import { ApiError, isApiError } from "../../../../api/wire/status.ts";
import { type Clock, sleep } from "../../../../system/clock.ts";
import { sha256 } from "../../../../system/digest.ts";
import { messageOf } from "../../../../system/errors.ts";
import { withTimeout } from "../../../../system/lifetime.ts";
import type { Logger } from "../../../../system/log.ts";
import type { AgentState } from "../../state/agent-state.ts";
import { primaryAddress } from "./machine.ts";

export interface JoinOptions {
  servers: string[];
  name: string;
  joinToken: string | undefined;
  state: AgentState;
  clock: Clock;
  log: Logger;
}

function hostOf(server: string): { host: string; port: number } {
  const { hostname, port } = new URL(server);
  return { host: hostname.replaceAll(/[[\]]/g, ""), port: Number(port || 443) };
}

/** The cluster's authority signs nothing but its servers, so any name that leads to one will do. */
function transportTo(servers: string[], ca: string, token: string): HttpsTransport {
  return new HttpsTransport({ servers, ca, token, serverName: SERVER_NAME });
}

/** A transport with this node's own credential, which it first trades the join token for if need be. */
export async function enroll(
  application: JoinOptions,
  signal: AbortSignal,
): Promise<HttpsTransport> {
  const { servers, name, joinToken, state, clock, log } = application;
  const held = state.get("credential");
  if (held !== undefined) {
    const transport = transportTo(servers, held.ca, held.token);
    if (joinToken === undefined || !(await isRevoked(transport, name))) return transport;
  }
  if (joinToken === undefined) {
    throw new Error(
      "this machine has not joined a cluster yet. Pass --token or --token-file, with a token from `orchctl token create`.",
    );
  }
  for (let tries = 0; ; tries++) {
    try {
      const { ca, token } = await join(application, joinToken, signal);
      return transportTo(servers, ca, token);
    } catch (error) {
      if (isApiError(error, "Unauthorized")) {
        throw new Error(
          "the join token has expired or been revoked. Make another with `orchctl token create`.",
          { cause: error },
        );
      }
      if (!isApiError(error, "ServiceUnavailable")) throw error;
      if (tries === 0) log.warn({ error: error.message }, "cannot join yet, and will keep trying");
      await sleep(clock, 1000, signal);
      signal.throwIfAborted();
    }
  }
}

async function isRevoked(transport: HttpsTransport, name: string): Promise<boolean> {
  try {
    await new Client(transport).get(Nodes, { name });
    return false;
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    return error.reason === "Unauthorized";
  }
}

async function join(
  { servers, name, state, clock }: JoinOptions,
  joinToken: string,
  signal: AbortSignal,
): Promise<{ ca: string; token: string }> {
  const parsed = parseJoinToken(joinToken);
  if (parsed === undefined) {
    throw new Error("that is not a join token. Make one with `orchctl token create`.");
  }
  const ca = await Promise.any(
    servers.map((server) => fetchAuthority(server, parsed.caDigest, clock, signal)),
  ).catch((error: AggregateError) => {
    throw error.errors.find((each) => !(each instanceof ApiError)) ?? error.errors[0];
  });
  const transport = transportTo(servers, ca, parsed.token);
  const request = new Client(transport).request<Credential>({
    method: "POST",
    path: JOIN_PATH,
    body: { name, identity: state.identity },
    signal,
  });
  const { token, lifetimeMs = Infinity } = await request.finally(() => transport.close());
  state.set("name", name);
  return state.set("credential", { ca, token, lifetimeMs, obtainedAt: clock.date() });
}

/** Takes the authority from the server's chain, if it is the pinned one. Nothing is sent on this connection. */
async function fetchAuthority(
  server: string,
  digest: string,
  clock: Clock,
  signal: AbortSignal,
): Promise<string> {
  const socket = connect({ ...hostOf(server), servername: SERVER_NAME, rejectUnauthorized: false });
  try {
    await withTimeout({ clock, signal, ms: 5000, message: "it does not answer" }, () =>
      once(socket, "secureConnect"),
    );
  } catch (error) {
    socket.destroy();
    throw new ApiError(
      "ServiceUnavailable",
      `cannot reach the server at ${server}: ${messageOf(error)}`,
    );
  }
  const { issuerCertificate } = socket.getPeerCertificate(true);
  socket.destroy();
  if (sha256(issuerCertificate?.raw ?? "") !== digest) {
    throw new Error(
      `${server} is not the cluster that made this token: its certificate authority differs`,
    );
  }
  return new X509Certificate(issuerCertificate.raw).toString();
}

/** Renews the credential each time a third of its life has passed. */
export async function keepRenewing(
  { name, state, clock, log }: JoinOptions,
  transport: HttpsTransport,
  signal: AbortSignal,
): Promise<void> {
  for (
    let held = state.get("credential");
    held !== undefined && !signal.aborted;
    held = state.get("credential")
  ) {
    const dueInMs = held.obtainedAt + held.lifetimeMs / 3 - clock.date();
    await sleep(clock, Math.min(dueInMs, 3_600_000), signal);
    if (signal.aborted || dueInMs > 3_600_000) continue;
    try {
      const { token, lifetimeMs = held.lifetimeMs } = await new Client(
        transport,
      ).request<Credential>({ method: "POST", path: pathOf(Nodes, { name }, "token"), signal });
      state.set("credential", { ca: held.ca, token, lifetimeMs, obtainedAt: clock.date() });
      transport.access.token = token;
    } catch (error) {
      log.debug({ error: messageOf(error) }, "could not renew the node's credential yet");
      await sleep(clock, Math.min(held.lifetimeMs / 20, 60_000), signal);
    }
  }
}

/** The address from which this machine reaches a server. Finding it sends nothing. */
export async function addressTowards(server: string): Promise<string> {
  const { host, port } = hostOf(server);
  const socket = createSocket("udp4");
  try {
    socket.connect(port, host);
    await once(socket, "connect");
    const { address } = socket.address();
    return address.startsWith("127.") ? primaryAddress() : address;
  } catch (error) {
    if (!(error instanceof Error && "syscall" in error)) throw error;
    return primaryAddress();
  } finally {
    socket.close();
  }
}
