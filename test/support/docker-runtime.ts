import { DockerRuntime } from "../../controllers/node/runtime/docker/docker-runtime.ts";
import { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { ImageCache } from "../../controllers/node/runtime/docker/images.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { consoleLog as log } from "../../system/log.ts";

/** The runtime alone, on the engine at a host's DOCKER_HOST. */
export function runtimeOn(host) {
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
}
