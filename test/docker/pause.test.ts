import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { pause, resume } from "../../controllers/node/runtime/job/pause.ts";
import { systemClock } from "../../system/clock.ts";
import { Docker, useLab } from "../support/lab.ts";

const lab = useLab();

test("a pause that catches an exec as it starts is undone all the same", async () => {
  const host = await lab.host("h1");
  const docker = await Docker.on(host);
  const id = await docker.run("run", "--detach", "busybox", "sleep", "600");
  const engine = new Engine(systemClock, host.env.DOCKER_HOST);
  const folders = [`${host.folder}/volume`];
  for (let ms = 0; ms < 48; ms += 8) {
    const exec = await engine.call((client) => client.getContainer(id).exec({ Cmd: ["true"] }));
    // Docker refuses one that comes after the pause.
    const started = exec.start({ Detach: true }).catch(() => undefined);
    await delay(ms);
    await pause(engine, folders, { containers: [id], groups: [] });
    await resume(engine, folders);
    await started;
    expect(await docker.run("exec", id, "echo", "running")).toBe("running");
  }
});
