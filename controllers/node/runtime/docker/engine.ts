import { existsSync } from "node:fs";
import { type Duplex, Readable } from "node:stream";
import type Docker from "dockerode";
import { type Bytes, noticingFailure } from "../../../../system/bytes.ts";
import type { Clock } from "../../../../system/clock.ts";
import { codeOf, messageOf } from "../../../../system/errors.ts";
import {
  getPath,
  itemsAt,
  type JsonObject,
  numberAt,
  textAt,
  unsafeCast,
} from "../../../../system/json.ts";
import { abortable, onAbort, withTimeout } from "../../../../system/lifetime.ts";
import { RuntimeDown } from "../actions.ts";
import { defaultDockerHost } from "./host.ts";
import { isPodman, podmanHasInit } from "./podman.ts";

/** A busy engine takes long over a start. One that takes this long has hung. */
const CALL_MS = 120_000;
const PING_MS = 3000;
/** An image may be many gigabytes. */
const TRANSFER_MS = 3_600_000;

/** The engine answered, and said no. */
export class EngineRefusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** Resolves to undefined where the engine answers with one of `statuses`. */
export async function ignoring<T>(
  statuses: readonly number[],
  work: Promise<T>,
): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (error instanceof EngineRefusal && statuses.includes(error.status)) return undefined;
    throw error;
  }
}

const LIMITS = { MemoryLimit: "memory", PidsLimit: "processes" };

export interface EngineFacts {
  cpus: number;
  memory: number;
  isPodman: boolean;
  /** Those that its kernel has no cgroup controller for. It starts a container without them. */
  ignoredLimits: string[];
  hasSelinux: boolean;
  isRootless: boolean;
  /** As a number: 1.41 is 41. */
  apiMinor: number;
  /** Whether its storage driver can enforce a size, given the right mount options. */
  mayLimitDisk: boolean;
  /** Whether it has Docker's own init to put into containers. */
  hasInit: boolean;
}

/** The newest API that this code is written for. Docker 25 brought it, and Docker 29 takes none older. */
const API_MINOR = 44;

function minorOf(version: string | undefined): number {
  return Number(version?.split(".")[1] ?? 0);
}

/** Ours, or the nearest that the engine takes. Without a version in its path, a request means the engine's newest. */
function apiVersionFor({
  ApiVersion,
  MinAPIVersion,
}: {
  ApiVersion: string;
  MinAPIVersion?: string;
}): string {
  return `v1.${Math.max(minorOf(MinAPIVersion), Math.min(API_MINOR, minorOf(ApiVersion)))}`;
}

/** dockerode, with a deadline on every call and its failures sorted into refusals and outages. */
export class Engine {
  readonly #clock: Clock;
  readonly #host: string | undefined;
  #found: string | undefined;
  #docker: Promise<Docker> | undefined;
  #facts: Promise<EngineFacts> | undefined;

  constructor(clock: Clock, host: string | undefined = process.env["DOCKER_HOST"]) {
    this.#clock = clock;
    this.#host = host || undefined;
  }

  async call<T>(work: (docker: Docker) => Promise<T>, ms: number = CALL_MS): Promise<T> {
    const docker = this.#client();
    try {
      return await withTimeout(
        { clock: this.#clock, ms, message: "it does not answer" },
        async () => work(await docker),
      );
    } catch (error) {
      const status = getPath(error, ["statusCode"]);
      if (typeof status !== "number") throw this.#outage(error);
      const said = getPath(error, ["json", "message"]);
      throw new EngineRefusal(
        // Podman answers these conflicts with a 500.
        /name "\S+" is already in use|can only kill running containers/.test(String(said))
          ? 409
          : status,
        typeof said === "string"
          ? said
          : messageOf(error)
              .replace(/^\(HTTP code \d+\)[^-]*- /, "")
              .trim(),
      );
    }
  }

  /** Left to itself, dockerode repeats the whole config in the URL: secrets too, and beyond what the engine reads. */
  createContainer({ name, ...config }: Docker.ContainerCreateOptions): Promise<Docker.Container> {
    const request = { _query: name === undefined ? {} : { name }, _body: config };
    return this.call((docker) =>
      docker.createContainer(unsafeCast<Docker.ContainerCreateOptions>(request)),
    );
  }

  async ping(): Promise<void> {
    await this.call((docker) => docker.ping(), PING_MS).catch((error: unknown) => {
      throw error instanceof EngineRefusal ? this.#outage(error) : error;
    });
  }

  facts(): Promise<EngineFacts> {
    this.#facts ??= this.call(async (docker) => {
      const info: unknown = await docker.info();
      const version = await docker.version();
      const driver = textAt(info, "Driver") ?? "";
      const security = itemsAt(info, "SecurityOptions");
      const onXfs = driver === "overlay2" && itemsAt(info, "DriverStatus").flat().includes("xfs");
      return {
        isPodman: isPodman(version),
        ignoredLimits: Object.entries(LIMITS).flatMap(([field, name]) =>
          getPath(info, [field]) === false ? [name] : [],
        ),
        hasInit: isPodman(version)
          ? podmanHasInit()
          : textAt(info, "InitBinary") !== undefined && textAt(info, "InitCommit", "ID") !== "N/A",
        cpus: numberAt(info, "NCPU") ?? Infinity,
        memory: numberAt(info, "MemTotal") ?? Infinity,
        apiMinor: minorOf(version.ApiVersion),
        hasSelinux: security.includes("name=selinux"),
        isRootless: security.includes("name=rootless"),
        mayLimitDisk: onXfs || ["btrfs", "zfs", "devicemapper"].includes(driver),
      };
    });
    this.#facts.catch(() => (this.#facts = undefined));
    return this.#facts;
  }

  /** A response body as it comes. dockerode's own calls would buffer it, or hang if it were cut off. */
  async *stream(method: "GET" | "POST", path: string, options: object, signal: AbortSignal): Bytes {
    try {
      const request = { method, path: `${path}?`, options, abortSignal: signal };
      yield* this.drain(await this.#open(request, CALL_MS), signal);
    } catch (error) {
      signal.throwIfAborted();
      throw error;
    }
  }

  /** Posts an archive of any size. If its source fails, the request is dropped and that is the error. */
  async *send(
    path: string,
    { registryconfig, ...options }: JsonObject,
    archive: Bytes,
    signal: AbortSignal,
    method: "POST" | "PUT" = "POST",
  ): Bytes {
    const scope = abortable();
    const release = onAbort(signal, () => scope.abort(signal.reason));
    const file = Readable.from(
      noticingFailure(archive, (error) => scope.abort(error)),
      { objectMode: false },
    );
    try {
      const request = {
        method,
        path: `${path}?`,
        options,
        registryconfig,
        file,
        abortSignal: scope.signal,
      };
      file.on("error", () => {});
      yield* this.drain(await this.#open(request, TRANSFER_MS), scope.signal);
    } catch (error) {
      scope.signal.throwIfAborted();
      throw error;
    } finally {
      release();
      file.destroy();
    }
  }

  /** An export of an image, which the engine may write out whole before it answers. */
  async *save(image: string, signal: AbortSignal): Bytes {
    const request = { method: "GET", path: `/images/${image}/get`, abortSignal: signal };
    yield* this.drain(await this.#open(request, TRANSFER_MS), signal);
  }

  /** Turns a request's connection into a raw two-way stream. */
  hijack(path: string, query: object, headers: Record<string, string | string[]>): Promise<Duplex> {
    // Without an empty body, dockerode sends either no headers at all, or the query as the stream's first bytes.
    const request = { method: "POST", path: `${path}?`, options: query, file: Buffer.alloc(0) };
    return this.#open({ ...request, headers, hijack: true }, CALL_MS);
  }

  #open(request: object, ms: number): Promise<Duplex> {
    const whole = { ...request, isStream: true, statusCodes: { 200: true } };
    const opened = (docker: Docker): Promise<Duplex> =>
      new Promise((resolve, reject) => {
        docker.modem.dial(
          unsafeCast<Parameters<Docker["modem"]["dial"]>[0]>(whole),
          (error, body) => (error ? reject(error) : resolve(unsafeCast<Duplex>(body))),
        );
      });
    return this.call(opened, ms);
  }

  async *drain(body: Readable | Duplex, signal: AbortSignal): Bytes {
    const release = onAbort(signal, () => body.destroy());
    try {
      yield* body;
    } catch (error) {
      signal.throwIfAborted();
      throw this.#outage(error);
    } finally {
      release();
    }
  }

  #socketPath(): string | undefined {
    const host = this.#host ?? (this.#found ??= defaultDockerHost());
    return host.startsWith("unix://") ? host.slice("unix://".length) : undefined;
  }

  /** The library is loaded only once there is a socket, so a machine without Docker never pays for it. */
  #client(): Promise<Docker> {
    const socketPath = this.#socketPath();
    if (this.#host?.startsWith("ssh://")) {
      throw new RuntimeDown(
        "DOCKER_HOST uses ssh, but the agent has to run on the engine's own machine",
      );
    }
    if (socketPath !== undefined && !existsSync(socketPath)) {
      throw this.#outage(new Error("there is no such socket"));
    }
    this.#docker ??= import("dockerode").then(async ({ default: Client }) => {
      const version = apiVersionFor(await new Client(socketPath ? { socketPath } : {}).version());
      return new Client(socketPath ? { socketPath, version } : { version });
    });
    this.#docker.catch(() => (this.#docker = undefined));
    return this.#docker;
  }

  #outage(error: unknown): RuntimeDown {
    const where = this.#socketPath() ?? this.#host;
    // It may come back as another version, or at another socket.
    this.#facts = this.#docker = this.#found = undefined;
    if (codeOf(error) === "EACCES") {
      return new RuntimeDown(
        `this user may not use Docker at ${where}. Add it to the docker group, or run as root.`,
      );
    }
    return new RuntimeDown(
      `Docker is not reachable at ${where}: ${codeOf(error) ?? messageOf(error)}. Start Docker, or set DOCKER_HOST.`,
    );
  }
}

/** Splits Docker's multiplexed stream, where an 8-byte header gives each frame's channel and length. */
export async function* demultiplex(
  source: Bytes,
): AsyncIterable<{ channel: number; data: Buffer }> {
  let header: Buffer = Buffer.alloc(0);
  let channel = 0;
  let left = 0;
  for await (const chunk of source) {
    // Frames of one chunk go out together, since a log can have one for every few bytes.
    let run: Buffer[] = [];
    for (let at = 0; at < chunk.length;) {
      const taken = chunk.subarray(at, at + (left > 0 ? left : 8 - header.length));
      at += taken.length;
      if (left > 0) {
        left -= taken.length;
        run.push(taken);
        continue;
      }
      header = header.length === 0 ? taken : Buffer.concat([header, taken]);
      if (header.length < 8) continue;
      if (header[0] !== channel && run.length > 0) {
        yield { channel, data: Buffer.concat(run) };
        run = [];
      }
      [channel, left, header] = [header.readUInt8(0), header.readUInt32BE(4), Buffer.alloc(0)];
    }
    if (run.length > 0) yield { channel, data: Buffer.concat(run) };
  }
}
