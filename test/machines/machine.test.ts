import { chmodSync, cpSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { Machine } from "../../hack/lab/machine.ts";
import { startPebble } from "../../hack/lab/pebble.ts";
import manifest from "../../package.json" with { type: "json" };
import { send } from "../support/http.ts";
import { until, useLab } from "../support/lab.ts";
import { blocksIn } from "../support/manual.ts";

const lab = useLab();
const root = join(import.meta.dirname, "../..");
const packages = join(lab.folder, "packages");
const tarball = (architecture) =>
  `${packages}/orchctl-${manifest.version}-linux-${architecture}.tar.gz`;
let laptop, first, second, forge, pebble;

const start = (args, options) =>
  laptop.orchctl(args, { env: { PATH: `${laptop.folder}/bin:${laptop.env.PATH}` }, ...options });
const ctl = (...args) => start(args).output();

beforeAll(async () => {
  laptop = await lab.host("laptop");
  mkdirSync(packages);
  await laptop.run("ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", "key");
  const machine = async (name) =>
    Machine.on(await lab.host(name), `${laptop.folder}/key.pub`, packages);
  const argv = ["node_modules/.bin/tsx", "hack/package/main.ts", "--fast", "--out", packages];
  [first, second] = await Promise.all([
    machine("first"),
    machine("second"),
    lab.local.start(argv, { cwd: root, env: process.env }).output(),
  ]);

  forge = await lab.host("forge");
  pebble = await startPebble(forge, { address: first.host.address });
  const knownHosts = laptop.file(
    "known_hosts",
    first.knownHost + second.knownHost + (await serveGit()),
  );
  const config = laptop.file(
    "ssh_config",
    `Host first\nHostName ${first.host.address}\nHost *\nBatchMode yes\nIdentityFile ${laptop.folder}/key\nUserKnownHostsFile ${knownHosts}\n`,
  );
  // ssh looks for its config in the home of the user's account, whatever HOME says.
  chmodSync(
    laptop.file(
      "bin/ssh",
      `#!/bin/sh\necho "$*" >>${laptop.folder}/ssh.log\nexec /usr/bin/ssh -F ${config} "$@"\n`,
    ),
    0o755,
  );
}, 600_000);

/** An empty site.git, over SSH. Returns the server's line for known_hosts. */
async function serveGit() {
  await forge.run(
    "sh",
    "-ec",
    "ssh-keygen -q -N '' -t ed25519 -f key; git init -q --bare -b main site.git; mkdir -p /run/sshd",
  );
  const keys = forge.file("authorized_keys", readFileSync(`${laptop.folder}/key.pub`));
  const options = [
    "UsePAM=no",
    "StrictModes=no",
    "PidFile=none",
    `AuthorizedKeysFile=${keys}`,
  ].flatMap((each) => ["-o", each]);
  await forge
    .start(["/usr/sbin/sshd", "-De", "-f", "/dev/null", "-h", `${forge.folder}/key`, ...options])
    .printed(/listening/);
  return `${forge.address} ${readFileSync(`${forge.folder}/key.pub`, "utf8")}`;
}

/** Runs the tutorial's commands in one shell, and checks what it says they print. */
async function followTutorial() {
  const [, ...blocks] = blocksIn(readFileSync(`${root}/docs/tutorial.md`, "utf8"));
  cpSync(pebble.flags.at(-1), `${packages}/pebble.crt`);
  // The lab has no DNS, and has Pebble in place of Let's Encrypt.
  const settings = `SERVER=first DOMAIN=www.example.com EMAIL=ops@example.com GIT_HOST=${forge.address}
REPOSITORY=root@$GIT_HOST:${forge.folder}/site.git
git config --global user.name Lab; git config --global user.email lab@example.com
curl() { command curl --cacert ${laptop.file("root.pem", pebble.root)} --resolve $DOMAIN:443:${first.host.address} "$@"; }
orchctl() {
  [ "$1" != machine ] || set -- "$@" --acme-directory ${pebble.flags[3]} --acme-ca ${packages}/pebble.crt
  ${process.execPath} ${ORCHCTL} "$@"
}`;
  // What a reader's server pulls from a registry, and what a reader does in a browser.
  const after = {
    "machine init": `ssh root@first '${MAKE_BUSYBOX}'`,
    "deploy-key.pub": `cat ../deploy-key.pub >>${forge.folder}/authorized_keys`,
  };
  const commands = blocks.filter(({ language }) => language === "sh");
  const script = commands.flatMap(({ text }) => [
    text,
    ...Object.entries(after).flatMap(([cue, step]) => (text.includes(cue) ? [step] : [])),
    "echo END OF BLOCK",
  ]);
  const env = { PATH: `${laptop.folder}/bin:${laptop.env.PATH}` };
  const { code, stdout, stderr } = await laptop.start(
    ["bash", "-ec", [settings, ...script].join("\n")],
    { env },
  ).done;
  expect(code, stdout + stderr).toBe(0);
  const outputs = stdout.split("END OF BLOCK\n");
  for (const [i, { language, text }] of blocks.entries()) {
    if (language !== "text") continue;
    const lines = outputs[commands.indexOf(blocks[i - 1])].split("\n");
    expect(lines.filter((line) => text.split("\n").includes(line) && line).join("\n")).toBe(
      text.trim(),
    );
  }
  return stderr;
}

const MAKE_BUSYBOX = String.raw`tar -c -C / usr/bin/busybox --transform s,usr/,, | docker import - bare
printf "FROM bare\nRUN [\"/bin/busybox\", \"--install\", \"-s\", \"/bin\"]" | docker build -q -t busybox -`;

/** Leaves restic only in a repository on the machine's own disk. */
const WITHOUT_RESTIC = `mkdir -p /repo/restic/DEBIAN /repo/restic/usr/bin; cd /repo; mv /usr/bin/restic restic/usr/bin
printf 'Package: restic\\nVersion: 1\\nArchitecture: all\\nMaintainer: lab\\nDescription: restic\\n' >restic/DEBIAN/control
dpkg-deb -Znone --build restic restic.deb
{ cat restic/DEBIAN/control; echo Filename: restic.deb; echo Size: $(wc -c <restic.deb); echo SHA256: $(sha256sum <restic.deb | cut -c-64); } >Packages
echo 'deb [trusted=yes] file:/repo ./' >/etc/apt/sources.list`;

test(
  "the tutorial leads from an empty server to deploy on push, and add and upgrade follow",
  { timeout: 400_000 },
  async () => {
    await first.run(WITHOUT_RESTIC);
    expect(await followTutorial()).toContain("Installing restic ...");
    await first.run("restic version");
    const site = `https://127.0.0.1:${await first.host.forward(443)}`;
    const name = "www.example.com";
    const page = async () =>
      (await send(site, { servername: name, ca: pebble.root, headers: { host: name } })).text;

    const running = () => first.run("docker ps --quiet --no-trunc --filter name=site-web");
    await until(
      "the task from before the push has gone",
      async () => !(await running()).includes("\n"),
    );
    const before = [
      await running(),
      readFileSync(`${laptop.folder}/.config/orchctl/config`, "utf8"),
    ];
    await ctl("machine", "init", "root@first", "--", "--labels", "zone=a");
    const refused = await start([
      "machine",
      "init",
      "root@first",
      "--",
      "--service-cidr",
      "10.9.0.0/16",
    ]).done;
    expect(refused.stderr).toContain("runs with its earlier ones again");
    expect(await first.run("cat /etc/systemd/system/orchctl-server.service")).toMatch(
      /--acme-email=\S+ .*--labels=zone=a --tls-san=\S+$/m,
    );
    expect((await start(["machine", "add", "root@first"]).done).stderr).toContain(
      "runs orchctl-server.service already",
    );
    const node = `root@${second.host.address}`;
    for (let times = 0; times < 2; times++) {
      expect(await ctl("machine", "add", node, "--package", tarball("x64"))).toBe(
        "node/second is ready.\n",
      );
    }
    expect(
      (await start(["machine", "upgrade", "root@first", "--package", tarball("arm64")]).done)
        .stderr,
    ).toContain("does not run here");
    await ctl("machine", "upgrade", "root@first", "--package", tarball("x64"));
    expect(await first.run("/opt/orchctl/node/bin/node --version")).toMatch(/^v24/);
    expect(await ctl("machine", "upgrade", node, "--package", tarball("x64"))).toContain(
      "The agent on",
    );
    await ctl("wait", "node/second", "--for", "condition=Ready");
    await ctl("wait", "deployment/site-web");
    expect(await page()).toContain("Hello");
    expect([
      await running(),
      readFileSync(`${laptop.folder}/.config/orchctl/config`, "utf8"),
    ]).toEqual(before);
    expect(readFileSync(`${laptop.folder}/ssh.log`, "utf8")).not.toMatch(
      /--token[= ]|[0-9a-f]{32}/,
    );

    // The .deb takes the tarball's place on a machine with no Node, and its cluster leaves the first one's kubeconfig alone.
    await second.run(
      "orchctl uninstall agent; rm -r /opt/orchctl /usr/local/bin/orchctl /var/lib/orchctl; ! command -v node",
    );
    await second.run(
      `dpkg --install --force-depends ${packages}/orchctl_${manifest.version}_amd64.deb`,
    );
    expect((await start(["machine", "init", node]).done).stderr).toMatch(
      /export ORCHCTL_CONFIG=\S+config-[\d.]+/,
    );
    expect(readFileSync(`${laptop.folder}/.config/orchctl/config`, "utf8")).toBe(before[1]);
    expect(await second.run("orchctl run -f /opt/orchctl/manifests/hello.yaml")).toContain(
      "shipping 1.4.2",
    );
    expect(
      await second.run(
        "cat /usr/share/bash-completion/completions/orchctl /opt/orchctl/schema.json /usr/share/doc/orchctl/copyright",
      ),
    ).toMatch(/complete -o.*json-schema\.org.*## commander.*## @grpc\/grpc-js/s);
  },
);

test("a machine that cannot be reached is named", async () => {
  expect(await start(["machine", "init", "root@127.0.0.1"]).done).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("ssh cannot reach root@127.0.0.1"),
  });
});

test("the arm64 package starts under emulation, and opens a store", async () => {
  const { local } = lab;
  await local.run("tar", "-xzf", tarball("arm64"));
  const emulated = local.withOrchctl(
    "qemu-aarch64-static",
    "-L",
    "/usr/aarch64-linux-gnu",
    "orchctl/node/bin/node",
    "orchctl/dist/orchctl.cjs",
  );
  const server = emulated.orchctl([
    "server",
    "--no-agent",
    "--controllers",
    "none",
    "--data-dir",
    "data",
    "--listen",
    `127.0.0.1:${await local.freePort()}`,
  ]);
  await server.printed(/"msg":"serving"/);
  expect(
    await local.orchctl(["version", "--kubeconfig", "data/admin.kubeconfig"]).output(),
  ).toContain(manifest.version);
  await server.stop();
});
