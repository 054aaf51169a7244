import { spawnSync } from "node:child_process";
import { DOCKER_HOST_NEEDS, installMissing, type Need, Needs } from "./needs.ts";

// Runs every test that this machine can, and ends by naming those that it cannot.

/** Files that end so run only when they are asked for. */
const LONG = ".long.test.ts";

/** By folder. All other tests need only Node and a shell. */
const SUITES: Record<string, Need[]> = {
  "test/etcd": [Needs.etcd, Needs.etcdctl],
  "test/kubectl": [Needs.kubectl],
  "test/package": [Needs.git],
  "test/git": [Needs.git],
  "test/docker": [
    ...DOCKER_HOST_NEEDS,
    Needs.etcd,
    Needs.registry,
    Needs.htpasswd,
    Needs.setpriv,
    Needs.restic,
    Needs.git,
  ],
  "test/hosts": [
    ...DOCKER_HOST_NEEDS,
    Needs.etcd,
    Needs.openssl,
    Needs.systemd,
    Needs.python,
    Needs.git,
    Needs.ssh,
    Needs.sshd,
    Needs.pebble,
    Needs.wg,
    Needs.wireguardGo,
    Needs.tcpdump,
    Needs.radosgw,
    Needs.rustCoreutils,
  ],
  "test/real": [
    ...DOCKER_HOST_NEEDS,
    Needs.mmdebstrap,
    Needs.nginx,
    Needs.restic,
    Needs.radosgw,
    Needs.pebble,
    Needs.wg,
    Needs.wireguardGo,
    Needs.git,
  ],
  "test/machines": [
    ...DOCKER_HOST_NEEDS,
    Needs.systemd,
    Needs.ssh,
    Needs.sshd,
    Needs.ufw,
    Needs.pebble,
    Needs.curl,
    Needs.podman,
    Needs.restic,
    Needs.wg,
    Needs.git,
    Needs.etcd,
    Needs.etcdctl,
    Needs.openssl,
    Needs.dpkg,
    Needs.micromamba,
    Needs.arm64,
  ],
  "test/upgrade": [...DOCKER_HOST_NEEDS, Needs.etcd, Needs.git],
  "test/browser": [Needs.chromium],
};

installMissing(Object.values(SUITES).flat());
const skipped = Object.entries(SUITES)
  .map(([folder, needs]) => ({ folder, unmet: needs.filter((need) => !need.met()) }))
  .filter(({ unmet }) => unmet.length > 0);

const args = process.argv.slice(2);
const excluded = [
  ...skipped.map(({ folder }) => `${folder}/**`),
  ...(args.some((arg) => arg.includes(LONG)) ? [] : [`**/*${LONG}`]),
];
const { status } = spawnSync(
  "node_modules/.bin/vitest",
  ["run", ...excluded.flatMap((pattern) => ["--exclude", pattern]), ...args],
  { stdio: "inherit" },
);

for (const { folder, unmet } of skipped) {
  console.log(`Skipped ${folder}, which needs ${unmet.map(({ what }) => what).join(", ")}.`);
}
const skipsFail = skipped.length > 0 && process.env["CI"] === "true";
if (skipsFail) console.log("With CI=true, a skipped suite is a failure.");
process.exitCode = status === 0 && !skipsFail ? 0 : 1;
