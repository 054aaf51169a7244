import { beforeAll } from "vitest";
import { DockerRuntime } from "../../controllers/node/runtime/docker/docker-runtime.ts";
import { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { ImageCache } from "../../controllers/node/runtime/docker/images.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { consoleLog as log } from "../../system/log.ts";
import { Docker, useLab } from "../support/lab.ts";
import { runtimeContract } from "../support/runtime-contract.ts";

const lab = useLab();
let host;
beforeAll(async () => void ({ host } = await Docker.on(await lab.host("h1"))));

runtimeContract(
  () => {
    const engine = new Engine(clock, host.env.DOCKER_HOST);
    const attach = async () => ({ aliases: [], dns: [], dnsSearch: [], reachable: false });
    return new DockerRuntime({
      engine,
      images: new ImageCache(engine, clock, new Map()),
      clock,
      log,
      agentId: "contract",
      attach,
    });
  },
  { image: "busybox" },
);
