import { join } from "node:path";
import Dockerode from "dockerode";
import { Cluster } from "../lab/cluster.ts";
import { Docker } from "../lab/docker.ts";
import { chain, pipeline } from "../lab/manifests.ts";
import { DOCKER_HOST_NEEDS, Needs } from "../needs.ts";
import { type Bench, compare, seconds, verdict } from "./measure.ts";

const STEPS = 20;

function composeFile(): string {
  const services = Array.from({ length: STEPS }, (_, i) => {
    const before =
      i === 0 ? {} : { [`s${i - 1}`]: { condition: "service_completed_successfully" } };
    return [`s${i}`, { image: "busybox", command: ["true"], depends_on: before }];
  });
  return JSON.stringify({ services: Object.fromEntries(services) });
}

async function bareChain(engine: Dockerode): Promise<void> {
  for (let i = 0; i < STEPS; i++) {
    const container = await engine.createContainer({ Image: "busybox", Cmd: ["true"] });
    await container.start();
    await container.wait();
    await container.remove();
  }
}

/** A chain of no-op containers, from the command's start to its exit. */
export const containers: Bench = {
  needs: [...DOCKER_HOST_NEEDS, Needs.compose],
  async run(lab, rounds) {
    const host = await lab.host("h1");
    await Docker.on(host);
    const cluster = await Cluster.start(host);
    const steps = chain(STEPS, () => ({ image: "busybox", command: ["true"] }));
    const compose = ["docker-compose", "--file", host.file("compose.json", composeFile())];
    const engine = new Dockerode({ socketPath: join(host.folder, "docker.sock") });

    const median = await compare(rounds, "s", {
      "docker run --rm loop": () =>
        seconds(() =>
          host.run("sh", "-ec", `for i in $(seq ${STEPS}); do docker run --rm busybox true; done`),
        ),
      Compose: () =>
        seconds(() => host.run(...compose, "up")).finally(() => host.run(...compose, "down")),
      dockerode: () => seconds(() => bareChain(engine)),
      orchctl: (round) =>
        seconds(() => cluster.apply(pipeline(`chain${round}`, { tasks: steps }), "--wait")),
    });
    verdict("share of the loop's time", median("orchctl") / median("docker run --rm loop"), {
      atMost: 0.5,
    });
  },
};
