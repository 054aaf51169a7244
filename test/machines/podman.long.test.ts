import { beforeAll, describe, expect, test } from "vitest";
import { startPodman } from "../../hack/lab/podman.ts";
import { runtimeOn } from "../support/docker-runtime.ts";
import { Cluster, pipeline, useLab, WEB } from "../support/lab.ts";
import { runtimeContract } from "../support/runtime-contract.ts";

const lab = useLab();
let host;
beforeAll(async () => startPodman((host = await lab.host("h1"))));

describe("the runtime's contract", () => {
  runtimeContract(() => runtimeOn(host), { image: "busybox" });
});

test("a chain, an init container and a sidecar run", async () => {
  const cluster = await Cluster.start(host, { flags: ["--no-manage-network"] });
  const last = {
    name: "last",
    dependsOn: ["second"],
    initContainers: [{ name: "init", image: "busybox", command: "true" }],
    sidecars: [{ name: "web", image: "busybox", command: WEB }],
    command:
      "for try in $(seq 50); do wget -qO- 127.0.0.1:8080 2>/dev/null && break; sleep 0.1; done",
  };
  const tasks = [
    { name: "first", command: "true" },
    { name: "second", dependsOn: ["first"], command: "true" },
    last,
  ];
  await cluster.apply(
    pipeline("p", { defaults: { image: "busybox" }, tasks }),
    "--wait",
    "--timeout",
    "90s",
  );
  expect(await cluster.ctl("logs", "run/p-1")).toBe("[last] from the image");
});
