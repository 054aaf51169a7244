import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { repositoryHostAccess, type StoredSnapshot } from "../../../api/objects/task/backup-job.ts";
import { lines } from "../../../system/bytes.ts";
import { codeOf } from "../../../system/errors.ts";
import { itemsAt, numberAt, parseJson, textAt } from "../../../system/json.ts";
import { Exit, ExitCode, failure } from "../../exit.ts";
import { print, warn } from "../../output/terminal.ts";
import type { JobContext } from "../context.ts";

/** The Secret's keys that restic gets. Others, such as RESTIC_PASSWORD_COMMAND, could run a program or read a file. */
const PASSED_ON =
  /^(RESTIC_(PASSWORD|COMPRESSION|PACK_SIZE)|AWS_(ACCESS_KEY_ID|SECRET_ACCESS_KEY|SESSION_TOKEN|DEFAULT_REGION|REGION)|B2_ACCOUNT_(ID|KEY)|AZURE_ACCOUNT_(NAME|KEY|SAS))$/;
const USED_HERE = ["ca.crt", "RESTIC_REST_USERNAME", "RESTIC_REST_PASSWORD"];
/** Without these restic would look for the node's own login, at its cloud's metadata service. */
const LOGINS: Record<string, string[][]> = {
  "s3:": [["AWS_ACCESS_KEY_ID"], ["AWS_SECRET_ACCESS_KEY"]],
  "azure:": [["AZURE_ACCOUNT_KEY", "AZURE_ACCOUNT_SAS"]],
};
/** restic takes the lock of a machine that has died for a live one for half an hour. */
const LOCK_PATIENCE_MS = 35 * 60_000;

class ResticFailed extends Exit {
  /** All that restic said. */
  readonly said: string;

  constructor(said: string) {
    const from = Math.max(0, said.lastIndexOf("Fatal: "));
    super(
      ExitCode.failed,
      `restic: ${said.slice(from).replace("Fatal: ", "").replaceAll(/\s+/g, " ").trim().slice(0, 500)}`,
    );
    this.said = said;
  }
}

export interface TaggedSnapshot extends StoredSnapshot {
  host: string;
  tags: string[];
  /** Its id before its tags were changed. */
  original: string | undefined;
}

export const VOLUME_TAG = "volume=";

/** Runs restic with the login that it is given, and none of the node's own. */
export class Restic {
  readonly #env: NodeJS.ProcessEnv;
  readonly #flags: string[] = ["--no-cache"];

  constructor(url: string, { secrets, folder }: Pick<JobContext, "secrets" | "folder">) {
    const needed = Object.entries(LOGINS).flatMap(([scheme, keys]) =>
      url.startsWith(scheme) ? keys : [],
    );
    for (const keys of [["RESTIC_PASSWORD"], ...needed]) {
      if (!keys.some((key) => secrets[key]?.trim())) {
        throw failure(`the repository's Secret has no ${keys.join(" or ")}`);
      }
    }
    for (const key of Object.keys(secrets)) {
      if (!PASSED_ON.test(key) && !USED_HERE.includes(key)) {
        warn(`the Secret's key ${key} is not used`);
      }
    }
    if (secrets["ca.crt"] !== undefined) {
      writeFileSync(join(folder, "ca.crt"), secrets["ca.crt"]);
      this.#flags.push("--cacert", join(folder, "ca.crt"));
    }
    // A value that was read from a file ends in a newline, which restic's own --password-file drops too.
    const given = Object.entries(secrets)
      .filter(([key]) => PASSED_ON.test(key))
      .map(([key, value]) => [key, value.replace(/\r?\n$/, "")]);
    const { RESTIC_REST_USERNAME: user, RESTIC_REST_PASSWORD: password = "" } = secrets;
    const login =
      user && url.startsWith("rest:")
        ? `${encodeURIComponent(user.trim())}:${encodeURIComponent(password.trim())}@`
        : "";
    this.#env = {
      ...process.env,
      ...Object.fromEntries(given),
      RESTIC_REPOSITORY: url.replace("://", () => `://${login}`),
      // ssh and rclone have their settings there.
      HOME: repositoryHostAccess(url) === undefined ? folder : homedir(),
      TMPDIR: folder,
      // It reads `--time` as local.
      TZ: "UTC",
    };
  }

  /** Those that have all of `tags`, oldest first. */
  async snapshots(tags: readonly string[]): Promise<TaggedSnapshot[]> {
    const listed = parseJson(
      await this.run(["snapshots", "--json", "--no-lock", "--tag", tags.join()]),
    );
    return itemsAt(listed)
      .map((each) => {
        const own = itemsAt(each, "tags").map(String);
        return {
          id: textAt(each, "id") ?? "",
          time: new Date(textAt(each, "time") ?? 0).toISOString(),
          volumes: own
            .filter((tag) => tag.startsWith(VOLUME_TAG))
            .map((tag) => tag.slice(VOLUME_TAG.length))
            .toSorted(),
          host: textAt(each, "hostname") ?? "",
          tags: own,
          original: textAt(each, "original"),
        };
      })
      .toSorted((a, b) => Date.parse(a.time) - Date.parse(b.time));
  }

  /** Like `snapshots`, but makes the repository if there is none. */
  async open(tags: readonly string[], mustExist: boolean = false): Promise<TaggedSnapshot[]> {
    try {
      return await this.snapshots(tags);
    } catch (error) {
      if (!(error instanceof ResticFailed && /Is there a repository/.test(error.said))) throw error;
      if (mustExist) {
        // restic asks the same of one that it cannot reach.
        const [cause] = error.message.split(" Is there a repository");
        throw failure(
          `the repository, which had snapshots, is not there or cannot be reached (${cause}). If it has gone, put it back. To start a new one, delete the plan and apply it again.`,
        );
      }
      await this.run(["init"]);
      print("Made the repository.");
      return [];
    }
  }

  /** The names go into the snapshot as they are, without the folder's own path. */
  async backUp(
    folder: string,
    names: readonly string[],
    flags: readonly string[],
  ): Promise<{ id: string; size: number }> {
    const output = await this.run(
      ["backup", "--json", "--quiet", "--force", ...flags, "--", ...names],
      folder,
    );
    const summary = output
      .split("\n")
      .map(parseJson)
      .findLast((line) => textAt(line, "message_type") === "summary");
    const id = textAt(summary, "snapshot_id");
    if (id === undefined) throw failure("restic did not say which snapshot it made");
    return { id, size: numberAt(summary, "total_bytes_processed") ?? 0 };
  }

  /** Returns what it printed. Waits while another holds the repository's lock. */
  async run(args: readonly string[], cwd?: string): Promise<string> {
    for (let tries = 0, began = performance.now(); ; tries++) {
      try {
        return await this.#runOnce(args, cwd);
      } catch (error) {
        const isLocked = error instanceof ResticFailed && /already locked/.test(error.said);
        if (!isLocked || performance.now() - began > LOCK_PATIENCE_MS) throw error;
      }
      await delay(Math.min(30_000, 1000 * tries));
      // It removes only the locks of programs that have died.
      await this.#runOnce(["unlock"], cwd);
    }
  }

  async #runOnce(args: readonly string[], cwd: string | undefined): Promise<string> {
    const child = spawn("restic", [...this.#flags, ...args], {
      cwd,
      env: this.#env,
      stdio: ["ignore", "pipe", "pipe"],
    });
    let said = "";
    const listen = async (): Promise<void> => {
      for await (const line of lines(child.stderr, 4096)) {
        said = `${said}${line}\n`.slice(-8192);
        print(line);
      }
    };
    const [output] = await Promise.all([text(child.stdout), listen(), once(child, "close")]).catch(
      (error: unknown) => {
        throw codeOf(error) === "ENOENT"
          ? failure(
              "restic is not installed on this node. Install it, as with `apt-get install restic`.",
            )
          : error;
      },
    );
    if (child.exitCode === 0) return output;
    throw new ResticFailed(said || `it ended with ${child.exitCode ?? child.signalCode}`);
  }
}
