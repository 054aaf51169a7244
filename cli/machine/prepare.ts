// Looks a machine over, and gives it the programs that a node needs.

import { cpSync, createReadStream, existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { command } from "../../system/command.ts";
import { getOwn } from "../../system/json.ts";
import { type Role, unitPath } from "../daemon/unit.ts";
import { failure } from "../exit.ts";
import { note } from "../output/terminal.ts";
import { BUNDLED_NODE, INSTALL_FOLDER, ownRoot, stageProgram } from "./bundle.ts";
import type { Remote } from "./remote.ts";

/** Each program, and the Debian package that has it. */
const PACKAGES: Record<string, string> = {
  docker: "docker.io",
  nft: "nftables",
  iptables: "iptables",
  ip: "iproute2",
  restic: "restic",
  wg: "wireguard-tools",
  git: "git",
};

const ARCHITECTURES: Record<string, string> = { x86_64: "x64", aarch64: "arm64" };

const SURVEY = `echo "system $(uname -s)"; echo "machine $(uname -m)"
[ ! -d /run/systemd/system ] || echo "has systemd"
[ ! -f ${unitPath("server")} ] || echo "role server"
[ ! -f ${unitPath("agent")} ] || echo "role agent"
! ufw status 2>/dev/null | grep -q '^Status: active' || echo "has firewall"
! dpkg-query --search ${INSTALL_FOLDER}/bin/orchctl >/dev/null 2>&1 || echo "has deb"
for program; do ! command -v "$program" >/dev/null || echo "has $program"; done`;

/** The new folder takes the old one's place only once its program has run. */
const UNPACK = `new=${INSTALL_FOLDER}.new; rm -rf $new ${INSTALL_FOLDER}.old; mkdir -p $new /usr/local/bin
tar --extract --gzip --no-same-owner --strip-components 1 --directory $new
chmod -R u+w,go+rX,go-w $new
$new/bin/orchctl --version >/dev/null || { rm -rf $new; echo "this build of orchctl does not run here. --package takes the tarball for $(uname -m)." >&2; exit 1; }
[ ! -d ${INSTALL_FOLDER} ] || mv ${INSTALL_FOLDER} ${INSTALL_FOLDER}.old
mv $new ${INSTALL_FOLDER}; rm -rf ${INSTALL_FOLDER}.old
ln -sfn ${INSTALL_FOLDER}/bin/orchctl /usr/local/bin/orchctl`;

export interface Survey {
  architecture: string;
  /** That of the unit which it has already. */
  role: Role | undefined;
  /** Programs, and `firewall` for an active ufw, `deb` for an orchctl that dpkg installed. */
  has: ReadonlySet<string>;
}

/** It changes nothing, and throws for a machine that cannot be a node. */
export async function survey(remote: Remote): Promise<Survey> {
  const lines = (await remote.run(SURVEY, ["apt-get", "orchctl", ...Object.keys(PACKAGES)])).split(
    "\n",
  );
  const said = (key: string): string[] =>
    lines.flatMap((line) => (line.startsWith(`${key} `) ? [line.slice(key.length + 1)] : []));
  const has = new Set(said("has"));
  const architecture = getOwn(ARCHITECTURES, said("machine").join());
  if (said("system").join() !== "Linux" || architecture === undefined || !has.has("systemd")) {
    throw failure(`${remote.destination} must run Linux with systemd, on x64 or arm64`);
  }
  const role = (["server", "agent"] as const).find((each) => said("role").includes(each));
  return { architecture, role, has };
}

export async function installPrograms(remote: Remote, { has }: Survey): Promise<void> {
  const missing = Object.entries(PACKAGES).filter(([program]) => !has.has(program));
  if (missing.length > 0 && !has.has("apt-get")) {
    const programs = missing.map(([program]) => program).join(", ");
    throw failure(
      `${remote.destination} lacks ${programs}, and has no apt-get. Install those, and run this again.`,
    );
  }
  if (missing.length > 0) {
    const packages = missing.map(([, name]) => name);
    note(`Installing ${packages.join(", ")} ...`);
    // A new machine's own first update may still hold the lock.
    await remote.run(
      `export DEBIAN_FRONTEND=noninteractive; apt-get update -qq; apt-get install -qq --yes -o DPkg::Lock::Timeout=300 "$@"`,
      packages,
    );
  }
  await remote.run(
    "! systemctl cat docker.service >/dev/null 2>&1 || systemctl enable --quiet --now docker.service",
  );
}

export async function openPorts(
  remote: Remote,
  { has }: Survey,
  ports: readonly string[],
): Promise<void> {
  if (!has.has("firewall")) return;
  note(`Letting ${ports.join(", ")} through ufw ...`);
  await remote.run('for port; do ufw allow "$port" comment orchctl; done', ports);
}

/** Throws if there is no orchctl to give such a machine. */
export function checkPackage({ architecture }: Survey, file: string | undefined): void {
  if (file !== undefined && !existsSync(file)) throw failure(`there is no file ${file}`);
  if (file !== undefined || (process.platform === "linux" && process.arch === architecture)) return;
  throw failure(
    `this orchctl is not for Linux on ${architecture}. Give --package with that machine's tarball, which \`npm run package\` makes.`,
  );
}

/** Without a file, it copies the orchctl that is running. */
export async function copyOrchctl(remote: Remote, file: string | undefined): Promise<void> {
  note("Copying orchctl ...");
  const scratch = mkdtempSync(join(tmpdir(), "orchctl-"));
  try {
    await remote.run(UNPACK, [], createReadStream(file ?? (await packOwn(scratch))));
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

async function packOwn(scratch: string): Promise<string> {
  let folder = ownRoot();
  if (!existsSync(join(folder, BUNDLED_NODE))) {
    folder = join(scratch, "orchctl");
    stageProgram(ownRoot(), folder);
    cpSync(process.execPath, join(folder, BUNDLED_NODE));
  }
  const file = join(scratch, "orchctl.tar.gz");
  await command("tar", ["-I", "gzip -1", "-cf", file, "-C", dirname(folder), basename(folder)]);
  return file;
}
