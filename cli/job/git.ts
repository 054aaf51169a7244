import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { isLocalRepository } from "../../api/objects/task/job.ts";
import { quoted } from "../../controllers/node/runtime/process/programs.ts";
import { codeOf } from "../../system/errors.ts";
import { failure } from "../exit.ts";

export class GitFailed extends Error {}

/** It answers git from variables, so a password is in no argument and no file. */
const CREDENTIAL_HELPER = `!f() { printf 'username=%s\\npassword=%s\\n' "$GIT_LOGIN" "$GIT_PASSWORD"; }; f`;

/** Runs git with the login that it is given, and none of the node's own. */
export class Git {
  readonly #env: NodeJS.ProcessEnv;
  readonly #config: string[];

  /** `home` is made for the login's files. `login` has the keys of the source's Secret. */
  constructor(url: string, login: Record<string, string>, home: string) {
    mkdirSync(home, { recursive: true, mode: 0o700 });
    const file = (name: string, content: string = ""): string => {
      writeFileSync(join(home, name), `${content.trim()}\n`, { mode: 0o600 });
      return join(home, name);
    };
    const {
      username = "git",
      token,
      password = token,
      "ssh-privatekey": key,
      known_hosts: hosts,
      "ca.crt": ca,
    } = login;
    const ssh = [
      "ssh",
      "-F",
      "/dev/null",
      "-i",
      file("key", key?.replaceAll("\r", "")),
      ...[
        "BatchMode=yes",
        "IdentitiesOnly=yes",
        "IdentityAgent=none",
        "StrictHostKeyChecking=yes",
        `UserKnownHostsFile="${file("known_hosts", hosts)}"`,
      ].flatMap((option) => ["-o", option]),
    ];
    this.#env = {
      ...process.env,
      HOME: home,
      GIT_TERMINAL_PROMPT: "0",
      GIT_ALLOW_PROTOCOL: isLocalRepository(url) ? "file" : "https:http:ssh:git",
      GIT_SSH_COMMAND: ssh.map(quoted).join(" "),
      GIT_SSH_VARIANT: "ssh",
      GIT_LOGIN: username.trim(),
      GIT_PASSWORD: password?.trim(),
      ...(ca && { GIT_SSL_CAINFO: file("ca.crt", ca) }),
    };
    // Only this file can say so for a repository that belongs to another user.
    file(".gitconfig", "[safe]\ndirectory = *");
    const { protocol, host } = URL.parse(url) ?? {};
    const helper =
      password && host ? [`credential.${protocol}//${host}.helper=${CREDENTIAL_HELPER}`] : [];
    this.#config = [
      "credential.helper=",
      ...helper,
      "core.hooksPath=/dev/null",
      "core.fsmonitor=false",
    ].flatMap((each) => ["-c", each]);
  }

  /** Returns what it printed. Throws GitFailed. */
  async run(cwd: string, ...args: string[]): Promise<string> {
    const child = spawn("git", [...this.#config, ...args], {
      cwd,
      env: this.#env,
      stdio: ["ignore", "pipe", "pipe"],
    });
    const [output, errors] = await Promise.all([
      text(child.stdout),
      text(child.stderr),
      once(child, "close"),
    ]).catch((error: unknown) => {
      throw codeOf(error) === "ENOENT" ? failure("git is not installed on this node") : error;
    });
    if (child.exitCode === 0) return output;
    const hint = /Host key verification failed/.test(errors)
      ? "\nPut the output of `ssh-keyscan HOST` in the source's Secret, as known_hosts."
      : "";
    throw new GitFailed(`git ${args[0]} failed: ${errors.replaceAll("\r", "").trim()}${hint}`);
  }
}
