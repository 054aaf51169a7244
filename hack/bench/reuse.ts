import { Cluster } from "../lab/cluster.ts";
import { Docker } from "../lab/docker.ts";
import { chain, pipeline } from "../lab/manifests.ts";
import { DOCKER_HOST_NEEDS, Needs } from "../needs.ts";
import { type Bench, compare, seconds, verdict } from "./measure.ts";

const STEPS = 20;

/** A chain of container steps with `inputs`, from the start of `orchctl start --wait` to its exit. */
export const reuse: Bench = {
  needs: [...DOCKER_HOST_NEEDS, Needs.git],
  async run(lab, rounds) {
    const host = await lab.host("h1");
    await Docker.on(host);
    const cluster = await Cluster.start(host);
    host.file("repository/src/file", "content");
    const author = "-c user.name=bench -c user.email=bench@example.com";
    await host.run(
      "sh",
      "-ec",
      `cd repository; git init -q; git add .; git ${author} commit -qm first`,
    );

    for (const [work, command] of [
      ["do nothing", "true"],
      ["take a second", "sleep 1"],
    ]) {
      const name = (round: number): string => `${command?.replace(" ", "")}-${round}`;
      const start = (round: number): Promise<number> =>
        seconds(() => cluster.ctl("start", name(round), "--wait"));
      const tasks = chain(STEPS, () => ({ image: "busybox", command, inputs: ["src"] }));
      const spec = { trigger: "Manual", source: { git: `${host.folder}/repository` }, tasks };
      const median = await compare(rounds, "s", {
        "the first Run": (round) =>
          cluster.apply(pipeline(name(round), spec)).then(() => start(round)),
        "the second": start,
      });
      verdict(
        `share of the first Run's time, with steps that ${work}`,
        median("the second") / median("the first Run"),
        { atMost: 0.15 },
      );
    }
  },
};
