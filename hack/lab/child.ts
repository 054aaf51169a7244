import { type ChildProcess, spawn, type SpawnOptions } from "node:child_process";
import { setTimeout as delay } from "node:timers/promises";

export interface Result {
  /** 128 plus the signal's number if it was killed. */
  code: number;
  stdout: string;
  stderr: string;
}

const SIGNALS: Record<string, number> = { SIGINT: 2, SIGKILL: 9, SIGTERM: 15 };
const KEPT_CHARACTERS = 2 ** 26;

/** A process that the lab has started, with all that it has printed. */
export class Child {
  stdout = "";
  stderr = "";
  readonly done: Promise<Result>;
  readonly process: ChildProcess;
  readonly #argv: readonly string[];

  constructor(argv: readonly string[], options: SpawnOptions & { input?: string | Buffer }) {
    const [program = "", ...args] = argv;
    this.#argv = argv;
    this.process = spawn(program, args, options);
    this.process.stdout
      ?.setEncoding("utf8")
      .on("data", (text: string) => (this.stdout = (this.stdout + text).slice(-KEPT_CHARACTERS)));
    this.process.stderr
      ?.setEncoding("utf8")
      .on("data", (text: string) => (this.stderr = (this.stderr + text).slice(-KEPT_CHARACTERS)));
    this.process.stdin?.on("error", () => {}).end(options.input);
    this.done = new Promise((resolve, reject) => {
      const finish = (code: number | null, signal: string | null): void =>
        resolve({
          code: code ?? 128 + (SIGNALS[signal ?? ""] ?? 0),
          stdout: this.stdout,
          stderr: this.stderr,
        });
      // A daemon's children can keep its pipes open after it has gone.
      this.process
        .once("error", reject)
        .once("close", finish)
        .once("exit", (code, signal) => setTimeout(finish, 500, code, signal).unref());
    });
  }

  get running(): boolean {
    return this.process.exitCode === null && this.process.signalCode === null;
  }

  /** Its command line, and the last that it printed. */
  get summary(): string {
    return `$ ${this.#argv.join(" ").slice(-600)}\n${this.stdout.slice(-600)}${this.stderr.slice(-1500)}`;
  }

  /** What it printed, if it succeeds. */
  async output(): Promise<string> {
    const { code, stdout, stderr } = await this.done;
    if (code !== 0) {
      throw new Error(`${this.#argv.join(" ")} exited with ${code}\n${stdout}${stderr}`);
    }
    return stdout;
  }

  /** Waits until it has printed something that matches, and returns the match. */
  async printed(pattern: RegExp): Promise<RegExpExecArray> {
    return until(`${this.#argv.join(" ")} prints ${pattern.source}`, async () => {
      const ended = this.running ? undefined : await this.done;
      const match = pattern.exec(this.stdout + this.stderr);
      if (match === null && ended !== undefined) {
        throw new Fatal(`it exited with ${ended.code}\n${this.stdout}${this.stderr}`);
      }
      return match;
    });
  }

  signal(name: NodeJS.Signals): void {
    this.process.kill(name);
  }

  stop(name: NodeJS.Signals = "SIGTERM"): Promise<Result> {
    this.signal(name);
    this.signal("SIGCONT");
    return this.done;
  }
}

/** Ends an `until` at once. */
export class Fatal extends Error {}

/** Tries until `attempt` gives something truthy, and returns that. An error counts as not yet. */
export async function until<T>(
  what: string,
  attempt: () => T | Promise<T>,
  timeoutMs: number = 60_000,
): Promise<Exclude<NonNullable<T>, false>> {
  const deadline = performance.now() + timeoutMs;
  for (let last: unknown; ; await delay(25)) {
    try {
      const value = await attempt();
      if (isTruthy(value)) return value;
    } catch (error) {
      last = error;
    }
    if (last instanceof Fatal || performance.now() > deadline) {
      throw new Error(`gave up waiting until ${what}`, { cause: last });
    }
  }
}

function isTruthy<T>(value: T): value is Exclude<NonNullable<T>, false> {
  return Boolean(value);
}
