// Engines that cannot run here. The answers are written from Docker's API documents.

import { mkdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { once } from "node:events";
import { expect, test } from "vitest";
import { systemClock } from "../../../../system/clock.ts";
import { sha256 } from "../../../../system/digest.ts";
import { useLab } from "../../../../test/support/lab.ts";
import { processConfig } from "./container-config.ts";
import { Engine } from "./engine.ts";
import { defaultDockerHost } from "./host.ts";
import { ImageCache } from "./images.ts";
import { settingsConfig } from "./settings-config.ts";

const lab = useLab();

async function engineWith(version, answer, clock = systemClock) {
  const path = `${lab.local.folder}/${crypto.randomUUID().slice(0, 8)}.sock`;
  const server = createServer((request, response) =>
    request.url.endsWith("/version")
      ? response.end(JSON.stringify(version))
      : answer(request, response),
  );
  await once(server.listen(path), "listening");
  lab.defer(() => server.close().closeAllConnections());
  return new Engine(clock, `unix://${path}`);
}

test.each([
  ["1.41", "1.12", "/v1.41/info"],
  ["1.52", "1.44", "/v1.44/info"],
  ["1.60", "1.50", "/v1.50/info"],
])(
  "an engine with API %s, down to %s, is asked for %s",
  async (ApiVersion, MinAPIVersion, path) => {
    const asked = [];
    const engine = await engineWith({ ApiVersion, MinAPIVersion }, (request, response) => {
      asked.push(request.url);
      response.end(
        JSON.stringify({
          MemTotal: 5,
          PidsLimit: false,
          SecurityOptions: ["name=selinux", "name=rootless"],
        }),
      );
    });
    expect([await engine.facts(), asked]).toMatchObject([
      { memory: 5, ignoredLimits: ["processes"], hasSelinux: true, isRootless: true },
      [path],
    ]);
  },
);

test("a pull that only repeats its line has stalled", async () => {
  const hasty = {
    ...systemClock,
    after: (ms, work) => systemClock.after(ms === 120_000 ? 1000 : ms, work),
  };
  const line = `${JSON.stringify({ status: "Downloading", id: "a", progressDetail: { current: 1, total: 9 } })}\r\n`;
  const answer = (request, response) => {
    if (request.method === "GET") return response.writeHead(404).end("{}");
    const timer = setInterval(() => response.write(line), 20);
    response.write(line);
    return response.on("close", () => clearInterval(timer));
  };
  const images = new ImageCache(await engineWith({ ApiVersion: "1.52" }, answer), hasty, new Map());
  const pull = images.ensure(
    { container: { image: "app" }, logins: [] },
    () => {},
    new AbortController().signal,
  );
  await expect(pull).rejects.toThrow("stalled");
});

test("the docker command's context says where the engine is", () => {
  const home = lab.local.folder;
  for (const name of ["rootless", "colima"]) {
    mkdirSync(`${home}/.docker/contexts/meta/${sha256(name)}`, { recursive: true });
    const meta = { Name: name, Endpoints: { docker: { Host: `unix:///${name}.sock` } } };
    writeFileSync(`${home}/.docker/contexts/meta/${sha256(name)}/meta.json`, JSON.stringify(meta));
  }
  writeFileSync(`${home}/.docker/config.json`, '{"currentContext": "rootless"}');
  expect([
    defaultDockerHost({}, home),
    defaultDockerHost({ DOCKER_CONTEXT: "colima" }, home),
  ]).toEqual(["unix:///rootless.sock", "unix:///colima.sock"]);
});

test("under SELinux the agent's folders are labelled, and a hostPath only if it asks", () => {
  const mounts = [
    { source: "/own", target: "/a", readOnly: false },
    { source: "/etc", target: "/b", readOnly: true, hostPath: {} },
    { source: "/srv", target: "/c", readOnly: true, hostPath: { relabel: "Private" } },
  ];
  const launch = { ref: { task: { spec: {} } }, container: {}, env: {}, mounts };
  expect(
    processConfig(launch, { cpus: 1, imageUser: "", hasSelinux: true }).HostConfig,
  ).toMatchObject({
    Binds: ["/own:/a:rw,z", "/srv:/c:ro,Z"],
    Mounts: [{ Source: "/etc" }],
  });
});

test("a container asks for the GPUs that the scheduler gave it", () => {
  const task = { spec: { gpus: 2 }, status: { reserved: { gpus: ["1", "3"] } } };
  expect(settingsConfig({ ref: { task }, container: {} }).DeviceRequests).toEqual([
    { Driver: "nvidia", Capabilities: [["gpu"]], DeviceIDs: ["1", "3"] },
  ]);
});
