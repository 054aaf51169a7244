import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import type { Duplex } from "node:stream";
import { connect as tlsConnect } from "node:tls";
import { portNumber } from "../../../api/objects/task/accessors.ts";
import { type Action, PROBE_DEFAULTS } from "../../../api/objects/task/probe.ts";
import type { Clock } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { unsafeCast } from "../../../system/json.ts";
import { onAbort, withTimeout } from "../../../system/lifetime.ts";
import type { SocketEntry } from "../../../system/sockets.ts";
import type { Assignment } from "../state/assignment.ts";

/** The runtime cannot be reached, so nothing is known about its tasks. They may well be fine. */
export class RuntimeDown extends Error {}

/** Ways into a running attempt. */
export interface TaskAccess {
  /** Rejects if nothing listens there. */
  connect(assignment: Assignment, port: number, signal: AbortSignal): Promise<Duplex>;
  /** The output is the start of what it printed, with secrets masked. */
  run(
    assignment: Assignment,
    exec: NonNullable<Action["exec"]>,
    signal: AbortSignal,
  ): Promise<{ exitCode: number; output: string }>;
  /** Throws RuntimeDown unless the attempt's runtime answers. */
  confirm(assignment: Assignment): Promise<void>;
  /** Undefined where the runtime cannot tell. */
  sockets?(assignment: Assignment): Promise<SocketEntry[] | undefined>;
  /** Whether a backup has had it paused at any moment since `time`. */
  wasPausedSince?(assignment: Assignment, time: number): boolean;
}

export type ProbeResult = { passed: true } | { passed: false; answer: string };

/**
 * Carries out a probe or a hook. Throws RuntimeDown if its failure may not be the task's. With
 * `asClient`, a port that does not answer has failed whoever is to blame, as it has for any client.
 */
export async function runProbe(
  action: Action,
  assignment: Assignment,
  how: {
    access: TaskAccess;
    clock: Clock;
    timeoutMs: number;
    signal: AbortSignal;
    asClient?: boolean;
  },
): Promise<ProbeResult> {
  const { access, clock, timeoutMs, signal } = how;
  let answer: string | undefined;
  try {
    answer = await withTimeout(
      { clock, signal, ms: timeoutMs, message: `no answer within ${timeoutMs / 1000}s` },
      (bounded) => failureOf(action, assignment, access, bounded),
    );
  } catch (error) {
    signal.throwIfAborted();
    if (how.asClient !== true || action.exec !== undefined) await access.confirm(assignment);
    answer = messageOf(error);
  }
  return answer === undefined
    ? { passed: true }
    : { passed: false, answer: `${describe(action)}: ${answer}` };
}

function describe({ httpGet, tcpSocket }: Action): string {
  if (httpGet !== undefined) {
    return `GET ${httpGet.path ?? PROBE_DEFAULTS.path} on port ${httpGet.port}`;
  }
  return tcpSocket === undefined ? "its command" : `port ${tcpSocket.port}`;
}

async function failureOf(
  { exec, httpGet, tcpSocket }: Action,
  assignment: Assignment,
  access: TaskAccess,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (exec !== undefined) {
    const { exitCode, output } = await access.run(assignment, exec, signal);
    return exitCode === 0
      ? undefined
      : `exit code ${exitCode}${output.trim() === "" ? "" : `: ${output.trim()}`}`;
  }
  const port = portNumber(assignment.task.spec, (httpGet ?? tcpSocket)?.port ?? 0) ?? 0;
  const socket = await access.connect(assignment, port, signal);
  onAbort(signal, () => socket.destroy());
  if (httpGet === undefined) return undefined;

  const { path = PROBE_DEFAULTS.path, scheme, httpHeaders = [] } = httpGet;
  const outgoing = request({
    path: path.startsWith("/") ? path : `/${path}`,
    headers: {
      host: `localhost:${port}`,
      "user-agent": "orchctl-probe",
      ...Object.fromEntries(httpHeaders.map(({ name, value }) => [name.toLowerCase(), value])),
    },
    createConnection: () =>
      scheme === "HTTPS" ? tlsConnect({ socket, rejectUnauthorized: false }) : socket,
  });
  // Once the status is in, the connection is cut, and what that causes is of no interest.
  outgoing.on("error", () => socket.destroy());
  const [response] = unsafeCast<[IncomingMessage]>(await once(outgoing.end(), "response"));
  const { statusCode = 0, statusMessage = "" } = response.destroy();
  return statusCode >= 200 && statusCode < 400
    ? undefined
    : `answered ${statusCode} ${statusMessage.slice(0, 80)}`.trim();
}
