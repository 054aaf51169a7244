import { dirname, join } from "node:path";

const OBJECTS = ["system", "api/schema", "api/objects"];
const WIRE = [...OBJECTS, "api/wire"];
const CLIENT = [...WIRE, "api/client"];
const DIAGNOSIS = [...CLIENT, "api/formats", "api/apply", "api/diagnosis"];
const LOOP = [...CLIENT, "controllers/loop"];
const RUNTIME = [...LOOP, "controllers/node/state", "controllers/node/runtime"];
const EDGE = ["controllers/node/dns", "controllers/node/ingress", "controllers/node/edge"];
const NETWORK = [...RUNTIME, "controllers/node/dns", "controllers/node/network"];
const ROUTES = [...NETWORK, ...EDGE, "controllers/node/policy", "controllers/node/routes"];
const ROLLOUT = [...LOOP, "controllers/cluster/rollout"];

/** What each folder may import, besides itself. A folder that is not listed may not exist. */
const ALLOWED: Record<string, string[]> = {
  system: [],
  "api/schema": ["system"],
  "api/objects": ["system", "api/schema"],
  "api/wire": OBJECTS,
  "api/client": WIRE,
  "api/store": ["system"],
  "api/server": [...WIRE, "api/store"],
  "api/formats": OBJECTS,
  "api/apply": [...CLIENT, "api/formats"],
  "api/diagnosis": DIAGNOSIS,
  "controllers/loop": CLIENT,
  "controllers/library.ts": LOOP,
  "controllers/cluster/*.ts": [...LOOP, "controllers/cluster"],
  "controllers/cluster/*": LOOP,
  "controllers/cluster/deployment": ROLLOUT,
  "controllers/cluster/daemonset": ROLLOUT,
  "controllers/cluster/release": [...DIAGNOSIS, ...ROLLOUT],
  "controllers/cluster/notifier": [...DIAGNOSIS, ...LOOP],
  "controllers/node/*.ts": [...LOOP, "controllers/node"],
  "controllers/node/state": LOOP,
  "controllers/node/runtime": RUNTIME,
  "controllers/node/prober": RUNTIME,
  "controllers/node/restart": [...LOOP, "controllers/node/state"],
  "controllers/node/dns": ["system"],
  "controllers/node/ingress": ["system"],
  "controllers/node/edge": ["system", ...EDGE],
  "controllers/node/network": NETWORK,
  "controllers/node/policy": NETWORK,
  "controllers/node/routes": ROUTES,
  "controllers/node/agent": ROUTES,
  "controllers/node/agent/task-loops.ts": [...LOOP, "controllers/node"],
  "dashboard/*.ts": [...DIAGNOSIS, "dashboard/*.ts"],
  "dashboard/server": [...DIAGNOSIS, "dashboard/*.ts"],
  "dashboard/page": [...DIAGNOSIS, "dashboard/*.ts"],
  cli: ["system", "api", "controllers", "dashboard/*.ts", "dashboard/server"],
};

/** The part of `file`'s path that `pattern` matches. A `*` stands for one name, or part of one. */
function matchOf(pattern: string, file: string): string | undefined {
  const source = pattern.replaceAll(".", String.raw`\.`).replaceAll("*", "[^/]+");
  return new RegExp(`^${source}(?=/|$)`).exec(file)?.[0];
}

/** What is wrong with the imports of one source file. Paths are from the project's root. */
export function layerProblems(file: string, source: string): string[] {
  const [layer] = Object.entries(ALLOWED)
    .filter(([pattern]) => matchOf(pattern, file) !== undefined)
    .toSorted(([a], [b]) => b.length - a.length);
  if (layer === undefined) return [`${file} is in no layer that hack/layers/layers.ts lists`];
  const [pattern, others] = layer;
  const allowed = [matchOf(pattern, file) ?? pattern, ...others];
  return Array.from(source.matchAll(/(?:from |import ?\(?)"(\.[^"]+\.tsx?)"/g))
    .map(([, specifier = ""]) => join(dirname(file), specifier))
    .filter((target) => allowed.every((each) => matchOf(each, target) === undefined))
    .map((target) => `${file} may not import ${target}`);
}
