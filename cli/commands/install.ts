import { existsSync, realpathSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { SYSTEM_DATA_DIR } from "../../api/client/kubeconfig.ts";
import { parseJoinToken } from "../../api/wire/node-calls.ts";
import { command as run, tryCommand } from "../../system/command.ts";
import { readText, writeDurably } from "../../system/files.ts";
import { redactUrls } from "../../system/redact.ts";
import { badUsage, failure } from "../exit.ts";
import { type AgentFlags, withAgentFlags, withServerFlags } from "../daemon-flags.ts";
import {
  environmentPath,
  formatEnvironment,
  formatUnit,
  type Role,
  unitName,
  unitPath,
} from "../daemon/unit.ts";
import { print, warn } from "../output/terminal.ts";

type Flags = Partial<AgentFlags> & { print?: boolean; blobUrl?: string };

/** These are not passed on as they were given. */
const HELD_BACK = new Set(["print", "token", "token-file", "data-dir"]);

export function define(command: Command): void {
  for (const [role, withFlags] of [
    ["server", withServerFlags],
    ["agent", withAgentFlags],
  ] as const) {
    const subcommand = withFlags(command.command(role))
      .description(`Write and enable a unit for \`orchctl ${role}\` with these flags`)
      .option("--print", "only print the unit");
    const given: string[] = [];
    for (const option of subcommand.options.filter((each) => !HELD_BACK.has(each.name()))) {
      const isPath = /<(file|dir)>/.test(option.flags);
      subcommand.on(`option:${option.name()}`, (value?: string) =>
        given.push(
          `--${option.name()}${value === undefined ? "" : `=${isPath ? resolve(value) : value}`}`,
        ),
      );
    }
    subcommand.action((flags: Flags) => install(role, flags, given));
  }
}

export function requireSystemd(): void {
  if (!existsSync("/run/systemd/system")) {
    throw failure(
      "this machine does not run systemd. `orchctl install --print` shows the command to give another supervisor.",
    );
  }
  if (process.getuid?.() !== 0) {
    throw failure("only root can change system units. Run it again with sudo.");
  }
}

async function install(role: Role, flags: Flags, given: readonly string[]): Promise<void> {
  const dataDir = flags.dataDir ?? SYSTEM_DATA_DIR;
  const tokenFile = join(dataDir, "join-token");
  if (role === "agent" && flags.server === undefined) {
    throw badUsage("an agent needs --server, such as --server https://host:7443");
  }
  const argv = [
    process.execPath,
    realpathSync(process.argv[1] ?? ""),
    role,
    `--data-dir=${dataDir}`,
    ...given,
    ...(role === "agent" ? [`--token-file=${tokenFile}`] : []),
  ];
  const hasBucket = flags.blobUrl !== undefined;
  const unit = formatUnit({
    environmentFile: hasBucket ? environmentPath(role) : undefined,
    role,
    argv,
    dataDir,
    path: process.env["PATH"],
    dockerHost: process.env["DOCKER_HOST"] || undefined,
  });
  if (holdsPassword(unit)) {
    warn(
      "the unit's command line holds a password, which `systemctl show` gives to any user of this machine. A client certificate (--etcd-cert) avoids that.",
    );
  }
  if (flags.print) return void process.stdout.write(unit);

  requireSystemd();
  const token = await joinTokenOf(flags);
  if (role === "agent" && token === undefined && !existsSync(join(dataDir, "agent"))) {
    throw badUsage(
      "to join, an agent needs --token or --token-file. Make a token with `orchctl token create`.",
    );
  }
  if (hasBucket) await keepBucketLogin(role);
  if (token !== undefined) await writeDurably(tokenFile, token);
  await startUnit(role, unit);
  // The agent says that it is ready only once it has its own credential.
  await rm(tokenFile, { force: true });
  print(`${unitName(role)} is enabled and running. Its data is in ${dataDir}.`);
}

function holdsPassword(unit: string): boolean {
  return redactUrls(unit) !== unit;
}

/** If a changed unit does not start, the earlier one is put back. */
async function startUnit(role: Role, unit: string): Promise<void> {
  const name = unitName(role);
  const starts = async (text: string): Promise<boolean> => {
    await writeDurably(unitPath(role), text, holdsPassword(text) ? 0o600 : 0o644);
    await run("systemctl", ["daemon-reload"]);
    await run("systemctl", ["enable", name]);
    return (await tryCommand("systemctl", ["restart", name])) !== undefined;
  };
  const earlier = await readText(unitPath(role));
  const wasActive = (await tryCommand("systemctl", ["is-active", name])) !== undefined;
  if (await starts(unit)) return;

  const lastLines = ["--identifier", `orchctl-${role}`, "--lines", "3", "--output", "cat"];
  const said = (await tryCommand("journalctl", [...lastLines, "--no-pager"])) ?? "";
  const isBack = wasActive && earlier !== undefined && earlier !== unit && (await starts(earlier));
  const outcome = isBack
    ? "did not start with these flags, and runs with its earlier ones again"
    : "is installed, but did not start";
  throw failure(`${name} ${outcome}. \`journalctl -u ${name}\` says why.\n${said}`.trim());
}

async function joinTokenOf(flags: Flags): Promise<string | undefined> {
  const token =
    flags.tokenFile === undefined ? flags.token : ((await readText(flags.tokenFile)) ?? "");
  if (token !== undefined && parseJoinToken(token) === undefined) {
    throw badUsage("that is not a join token. Make one with `orchctl token create`.");
  }
  return token;
}

/** Without the variables, as when `install` is run again, those of the last time stay. */
async function keepBucketLogin(role: Role): Promise<void> {
  const variables = Object.entries(process.env).filter(([name]) => /^AWS_\w+$/.test(name));
  if (process.env["AWS_SECRET_ACCESS_KEY"]) {
    await writeDurably(environmentPath(role), formatEnvironment(Object.fromEntries(variables)));
  } else if (!existsSync(environmentPath(role))) {
    throw badUsage(
      "--blob-url needs the variables AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. With sudo, add --preserve-env.",
    );
  }
}
