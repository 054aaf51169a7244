import { parseArgs } from "node:util";
import { interruption } from "../../cli/exit.ts";
import { getOwn } from "../../system/json.ts";
import { interruptible } from "../../system/lifetime.ts";
import { Lab } from "../lab/lab.ts";
import { requireNeeds } from "../needs.ts";
import { containers } from "./containers.ts";
import { artifact, idle, soak } from "./footprint.ts";
import { ingress, ingressSoak } from "./ingress.ts";
import { search } from "./logs.ts";
import type { Bench } from "./measure.ts";
import { command, pipelines, processes } from "./processes.ts";
import { deploy, image } from "./releases.ts";
import { reuse } from "./reuse.ts";
import { scale } from "./scale.ts";
import { nodeLoss, replicas } from "./swarm.ts";
import { watchers } from "./watchers.ts";

// npm run bench -- [NAME...] [--rounds N]

const BENCHES: Record<string, Bench> = {
  containers,
  processes,
  pipelines,
  reuse,
  command,
  deploy,
  replicas,
  "node-loss": nodeLoss,
  scale,
  watchers,
  ingress,
  "ingress-soak": ingressSoak,
  idle,
  artifact,
  image,
  search,
  soak,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: "string", default: "3" } },
});
const signal = interruption();
// Some failures come while nothing awaits them, and the lab must still be closed.
const crash = new Promise<never>((_, reject) => process.once("unhandledRejection", reject));

for (const name of positionals.length > 0 ? positionals : Object.keys(BENCHES)) {
  const bench = getOwn(BENCHES, name);
  if (bench === undefined) {
    throw new Error(`${name} is not one of ${Object.keys(BENCHES).join(", ")}`);
  }
  requireNeeds(bench.needs);
  console.log(name);
  const lab = new Lab();
  try {
    await interruptible(Promise.race([bench.run(lab, Number(values.rounds)), crash]), signal);
  } catch (error) {
    console.error(error);
    process.exitCode = 1;
  } finally {
    await lab.close();
  }
  if (signal.aborted) break;
}
process.exit();
