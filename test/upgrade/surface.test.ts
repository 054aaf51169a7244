import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import pLimit from "p-limit";
import { buildRelease, RELEASES } from "../../hack/lab/releases.ts";
import { api } from "../support/http.ts";
import { Cluster, useLab } from "../support/lab.ts";

const lab = useLab();
const root = `${import.meta.dirname}/../..`;
const hostOf = (folder) => lab.local.withOrchctl(process.execPath, `${folder}/dist/orchctl.js`);

/** Each command that the help lists, and each of its flags and their choices. */
async function commandsOf(host, path = []) {
  const help = await host.orchctl([...path, "--help"]).output();
  const flags = Array.from(help.matchAll(/^ {2}(-\w, )?(--[-\w]+)/gm), ([flag]) =>
    flag.trim().split(", "),
  ).flat();
  const listed = help
    .split(/^(?=\S.*:$)/m)
    .filter((section) =>
      path.length === 0 ? !/^(Usage|Options)/.test(section) : section.startsWith("Commands:"),
    );
  const names = listed
    .flatMap((section) => Array.from(section.matchAll(/^ {2}([a-z][-a-z]*)/gm), ([, name]) => name))
    .filter((name) => name !== "help");
  const below = await pLimit(2).map(names, (name) => commandsOf(host, [...path, name]));
  return [path.join(" "), ...flags.map((flag) => [...path, flag].join(" ")), ...below.flat()];
}

/** Each field of a schema with its type, and each value that it allows. */
function fieldsOf(schema, path) {
  return [
    `${path}: ${schema.type ?? "any"}`,
    ...(schema.enum ?? []).map((value) => `${path} = ${value}`),
    ...Object.entries(schema.properties ?? {}).flatMap(([name, field]) => [
      ...(schema.required?.includes(name) ? [] : [`${path}.${name} is optional`]),
      ...fieldsOf(field, `${path}.${name}`),
    ]),
    ...[schema.items, schema.additionalProperties].flatMap((inner) =>
      typeof inner === "object" ? fieldsOf(inner, `${path}[]`) : [],
    ),
  ];
}

/** Each route with its verbs, and each field of each kind. */
async function apiOf(host) {
  const cluster = await Cluster.start(host, { flags: ["--no-agent"] });
  const get = async (path) => (await api(cluster, "GET", path)).json();
  const found = [];
  for (const group of Object.keys((await get("/openapi/v3")).paths)) {
    for (const { name, verbs, shortNames = [] } of (await get(`/${group}`)).resources) {
      found.push(...[...verbs, ...shortNames].map((word) => `${group}/${name} ${word}`));
    }
    for (const [kind, schema] of Object.entries(
      (await get(`/openapi/v3/${group}`)).components.schemas,
    )) {
      found.push(...fieldsOf(schema, kind));
    }
  }
  await cluster.server.stop();
  return found;
}

/** Each value that the library exports with its methods, and each type. */
async function exportsOf(folder) {
  const { types, default: code } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"))
    .exports["."];
  const script = `const library = await import(process.argv[1]);
    for (const [name, value] of Object.entries(library))
      for (const member of Object.getOwnPropertyNames(value.prototype ?? {})) console.log(name + "." + member);`;
  const members = await lab.local.run(
    process.execPath,
    "--input-type=module",
    "-e",
    script,
    `${folder}/${code}`,
  );
  const declared = Array.from(
    readFileSync(`${folder}/${types}`, "utf8").matchAll(/\{(.*?)\}/gs),
    ([, names]) => names.split(","),
  );
  return [...members.split("\n"), ...declared.flat().map((name) => name.trim().split(" ").at(-1))];
}

describe.each(RELEASES)("all that %s had is still there:", (release) => {
  let folder;
  beforeAll(async () => void (folder = await buildRelease(release)), 600_000);

  test.each([
    [
      "commands and flags",
      (from) => commandsOf(hostOf(from)),
      "create secret generic --from-literal",
    ],
    [
      "routes and fields",
      (from) => apiOf(hostOf(from)),
      "dev.orchctl.v1.Task.spec.sidecars[].image: string",
    ],
    ["exports", exportsOf, "Reconciler.enqueue"],
  ])("%s", async (_, surfaceOf, example) => {
    const [released, now] = [await surfaceOf(folder), new Set(await surfaceOf(root))];
    expect(released).toContain(example);
    // A field that now takes values of several types is published without one.
    const widened = [...now]
      .filter((each) => each.endsWith(": any") && !released.includes(each))
      .map((each) => each.replace(": any", ""));
    const isKept = (each) =>
      now.has(each) || widened.some((path) => /^(\[\])*: /.test(each.replace(path, "")));
    expect(released.filter((each) => !isKept(each))).toEqual([]);
  });
});
