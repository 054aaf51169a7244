import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { quoted } from "../../controllers/node/runtime/process/programs.ts";
import { command, tryCommand } from "../../system/command.ts";
import { failure } from "../exit.ts";

/** What ssh itself exits with when it has no connection. */
const SSH_FAILED = 255;

/** Runs its arguments as root. */
const AS_ROOT = `[ "$(id -u)" = 0 ] && exec "$@"
sudo -n true 2>/dev/null || { echo "$(id -un) is not root, and may not use sudo without a password" >&2; exit 1; }
exec sudo -n "$@"`;

/** Another machine, reached by the system's `ssh` with the user's own settings. All calls share one login. */
export class Remote {
  readonly destination: string;
  /** Not under TMPDIR, which on macOS is too long a path for a socket. */
  readonly #folder = mkdtempSync("/tmp/orchctl-ssh-");

  constructor(destination: string) {
    this.destination = destination;
  }

  /** Its host name or address, after ssh's config has had its say. */
  async host(): Promise<string> {
    const settings = await command("ssh", ["-G", "--", this.destination]);
    return /^hostname (.*)$/m.exec(settings)?.[1] ?? this.destination;
  }

  /** Runs a script as root, and returns what it printed. Any user there can see `args`, so secrets go in `input`. */
  async run(
    script: string,
    args: readonly string[] = [],
    input: string | Readable = "",
  ): Promise<string> {
    const whole = `PATH=$PATH:/usr/local/bin:/usr/sbin:/sbin\n${script}`;
    const line = ["sh", "-c", AS_ROOT, "sh", "sh", "-ec", whole, "sh", ...args]
      .map(quoted)
      .join(" ");
    const child = spawn("ssh", [...this.#sharing(), "-T", "--", this.destination, line], {
      stdio: ["pipe", "pipe", "inherit"],
    });
    // A script that fails early says why on its own.
    child.stdin.on("error", () => child.stdin.destroy());
    const source = typeof input === "string" ? Readable.from([input]) : input;
    source.on("error", () => child.kill()).pipe(child.stdin);
    const [output] = await Promise.all([text(child.stdout), once(child, "exit")]);
    if (child.exitCode === 0) return output;
    throw failure(
      child.exitCode === SSH_FAILED
        ? `ssh cannot reach ${this.destination}. Check that \`ssh ${this.destination}\` works.`
        : `that step failed on ${this.destination}. Once it is mended, run this again.`,
    );
  }

  async close(): Promise<void> {
    await tryCommand("ssh", [...this.#sharing(), "-O", "exit", "--", this.destination]);
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #sharing(): string[] {
    const options = [
      "ControlMaster=auto",
      `ControlPath=${join(this.#folder, "socket")}`,
      "ControlPersist=30",
    ];
    return options.flatMap((option) => ["-o", option]);
  }
}
