import { getPath } from "../../system/json.ts";

export type Role = "server" | "agent";

export interface UnitPlan {
  role: Role;
  /** The program and its arguments. */
  argv: string[];
  dataDir: string;
  dockerHost: string | undefined;
  /** The installer's PATH, so that process tasks find what its user does. */
  path?: string;
  /** A file of variables that only root may read. */
  environmentFile?: string;
}

const RECORD = "# orchctl: ";

export function unitName(role: Role): string {
  return `orchctl-${role}.service`;
}

export function unitPath(role: Role): string {
  return `/etc/systemd/system/${unitName(role)}`;
}

/** One word of a unit file, which systemd reads back exactly as it is. */
function quoted(word: string): string {
  if (/^[\w@+=:,./-]+$/.test(word)) return word;
  const escaped = word
    .replaceAll(/["\\]/g, "\\$&")
    .replaceAll(
      /\p{Cc}/gu,
      (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
    );
  return `"${escaped.replaceAll("%", "%%")}"`;
}

/** The words of a unit's command line: the program, its script, the role, and then its flags. */
export function commandIn(unit: string): string[] {
  const [, line = ""] = /^ExecStart=(.*)$/m.exec(unit) ?? [];
  const words = line.match(/"(?:\\.|[^"\\])*"|\S+/g) ?? [];
  return words.map((word) =>
    word.startsWith('"') ? String(JSON.parse(word)).replaceAll(/([%$])\1/g, "$1") : word,
  );
}

/** The same unit, run by another copy of orchctl. */
export function withProgram(unit: string, node: string, script: string): string {
  return unit.replace(/^ExecStart=.*$/m, () =>
    execStartOf([node, script, ...commandIn(unit).slice(2)]),
  );
}

function execStartOf([program = "", ...args]: readonly string[]): string {
  return `ExecStart=${[program, ...args.map((arg) => arg.replaceAll("$", "$$$$"))].map(quoted).join(" ")}`;
}

function searchPathOf(given: string = ""): string {
  const system = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];
  const own = given
    .split(":")
    .filter((folder) => folder.startsWith("/") && !folder.includes("node_modules"));
  return Array.from(new Set([...own, ...system])).join(":");
}

export function formatUnit({
  role,
  argv,
  dataDir,
  dockerHost,
  path,
  environmentFile,
}: UnitPlan): string {
  const lines = [
    `# Written by \`orchctl install ${role}\`. Run that again to change it.`,
    RECORD + JSON.stringify({ dataDir, dockerHost }),
    "[Unit]",
    `Description=orchctl ${role}`,
    "Wants=network-online.target",
    `After=network-online.target docker.service${role === "server" ? " etcd.service" : ""}`,
    "StartLimitIntervalSec=0",
    "",
    "[Service]",
    "Type=notify",
    "NotifyAccess=all",
    execStartOf(argv),
    ...(dockerHost === undefined ? [] : [`Environment=${quoted(`DOCKER_HOST=${dockerHost}`)}`]),
    ...(environmentFile === undefined ? [] : [`EnvironmentFile=${environmentFile}`]),
    "Environment=HOME=/root",
    `Environment=${quoted(`PATH=${searchPathOf(path)}`)}`,
    "Restart=on-failure",
    "RestartSec=2",
    "WatchdogSec=60",
    "# Process tasks outlive a restart or an upgrade, and one that runs out of memory stops nothing else.",
    "KillMode=process",
    "OOMPolicy=continue",
    "TasksMax=infinity",
    "LimitNOFILE=1048576",
    `SyslogIdentifier=orchctl-${role}`,
    "",
    "[Install]",
    "WantedBy=multi-user.target",
  ];
  return `${lines.join("\n")}\n`;
}

export function environmentPath(role: Role): string {
  return `/etc/orchctl/${role}.env`;
}

export function formatEnvironment(variables: NodeJS.ProcessEnv): string {
  return Object.entries(variables)
    .map(([name, value = ""]) => `${name}="${value.replaceAll(/["\\$`]/g, "\\$&")}"\n`)
    .join("");
}

/** What `uninstall` needs to know of a unit that `install` wrote. */
export function readUnit(
  unit: string,
): { dataDir: string; dockerHost: string | undefined } | undefined {
  const record: unknown = JSON.parse(
    unit
      .split("\n")
      .find((line) => line.startsWith(RECORD))
      ?.slice(RECORD.length) ?? "{}",
  );
  const [dataDir, dockerHost] = ["dataDir", "dockerHost"].map((field) => getPath(record, [field]));
  return typeof dataDir === "string"
    ? { dataDir, dockerHost: typeof dockerHost === "string" ? dockerHost : undefined }
    : undefined;
}
