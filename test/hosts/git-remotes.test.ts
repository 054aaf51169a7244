import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { Cluster, pipeline, secret, useLab } from "../support/lab.ts";
import { Repository } from "../support/repository.ts";

// Checkouts from a real git server on another host, over HTTPS and over SSH.

/** Serves `git http-backend` to one login. Its arguments are the address, the key and the certificate. */
const HTTPS_SERVER = `const [address, key, cert] = process.argv.slice(1), fs = require("fs");
require("https").createServer({ key: fs.readFileSync(key), cert: fs.readFileSync(cert) }, async (request, response) => {
  if (request.headers.authorization !== "Basic " + btoa("robot:made-up $password")) {
    return response.writeHead(401, { "www-authenticate": "Basic" }).end();
  }
  const [PATH_INFO, QUERY_STRING = ""] = request.url.split("?");
  const env = { ...process.env, GIT_PROJECT_ROOT: process.cwd(), GIT_HTTP_EXPORT_ALL: "1", PATH_INFO, QUERY_STRING, REQUEST_METHOD: request.method,
    CONTENT_TYPE: request.headers["content-type"], GIT_PROTOCOL: request.headers["git-protocol"] };
  const input = await require("stream/consumers").buffer(request);
  const output = require("child_process").execFileSync("git", ["http-backend"], { env, input });
  const end = output.indexOf("\\r\\n\\r\\n");
  response.writeHead(200, output.toString("utf8", 0, end).split("\\r\\n").flatMap((line) => line.split(": "))).end(output.subarray(end + 4));
}).listen(443, address, () => console.log("listening"));`;

const lab = useLab();
let forge, cluster;
const text = (name) => readFileSync(`${forge.folder}/${name}`, "utf8");

beforeAll(async () => {
  forge = await lab.host("forge");
  await Repository.create(forge, "shop", { word: "checked out" });
  cluster = await Cluster.start(await lab.host("h1"));
});

/** Its step shows the source, and looks for the login in all that it has been given. */
async function checkOut(name, git, login) {
  const command =
    "cat word; echo; ! { env; find . -type f -exec cat {} +; } | grep -aE 'made-up|PRIVATE KEY'";
  await cluster.apply([
    secret(name, login),
    pipeline(name, {
      trigger: "Manual",
      source: { git, secret: name },
      tasks: [{ name: "a", command }],
    }),
  ]);
  return cluster.try("start", name, "--wait");
}

const succeeded = { code: 0, stdout: expect.stringContaining("[a] checked out") };
const failedWith = (words) => ({ code: 1, stdout: expect.stringContaining(words) });

describe("over HTTPS", () => {
  beforeAll(async () => {
    const names = ["-subj", "/CN=forge", "-addext", `subjectAltName=IP:${forge.address}`];
    await forge.run(
      "openssl",
      "req",
      "-x509",
      "-newkey",
      "rsa:2048",
      "-nodes",
      "-keyout",
      "tls.key",
      "-out",
      "tls.crt",
      ...names,
    );
    await forge
      .start([process.execPath, "-e", HTTPS_SERVER, forge.address, "tls.key", "tls.crt"])
      .printed(/listening/);
  });

  const withPassword = (name, password) =>
    checkOut(name, `https://${forge.address}/shop`, {
      username: "robot",
      password,
      "ca.crt": text("tls.crt"),
    });

  test("a login works, and no step can read it", async () => {
    expect(await withPassword("https", "made-up $password\n")).toMatchObject(succeeded);
  });

  test("a wrong one is reported", async () => {
    expect(await withPassword("wrong", "another")).toMatchObject(
      failedWith("Authentication failed"),
    );
  });
});

describe("over SSH", () => {
  let git;

  beforeAll(async () => {
    for (const name of ["host", "user"]) {
      await forge.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", name);
    }
    const config = forge.file(
      "sshd.conf",
      `ListenAddress ${forge.address}\nHostKey ${forge.folder}/host\nAuthorizedKeysFile ${forge.folder}/user.pub\nUsePAM no\nStrictModes no\nPidFile none\n`,
    );
    const script =
      'mount -t tmpfs none /run && mkdir /run/sshd && exec "$(command -v sshd)" -D -e -f "$0"';
    await forge.start(["unshare", "-m", "sh", "-c", script, config]).printed(/listening/);
    git = `root@${forge.address}:${forge.folder}/shop`;
  });

  test("a key works, and no step can read it", async () => {
    const login = {
      "ssh-privatekey": text("user").trim(),
      known_hosts: `${forge.address} ${text("host.pub")}`,
    };
    expect(await checkOut("ssh", git, login)).toMatchObject(succeeded);
  });

  test("a host that is not known is refused, with the remedy", async () => {
    expect(await checkOut("unknown", git, { "ssh-privatekey": text("user") })).toMatchObject(
      failedWith("ssh-keyscan"),
    );
  });
});
