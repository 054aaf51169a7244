import * as fc from "fast-check";
import { expect, test } from "vitest";
import { stringify } from "yaml";
import { convert } from "../../test/support/formats.ts";
import { fileSchema } from "./compose/file-schema.ts";
import { serviceSchema } from "./compose/service-schema.ts";
import { InvalidInput } from "./diagnostic.ts";
import { podSpecSchema } from "./kubernetes/pod-schema.ts";

const OPTIONS = {
  seed: Number(process.env.FUZZ_SEED ?? 7),
  numRuns: Number(process.env.FUZZ_RUNS ?? 500),
};

/** Every input has to give objects or an error with a line. Returns how many gave objects. */
async function fuzz(inputs, surroundingsOf = () => ({}), textOf = (input) => input) {
  let accepted = 0;
  const property = fc.asyncProperty(inputs, async (input) => {
    const diagnostics = await convert(textOf(input), surroundingsOf(input)).then(
      () => [],
      (error) => (error instanceof InvalidInput ? error.diagnostics : Promise.reject(error)),
    );
    expect(diagnostics.filter(({ line }) => !(line >= 1))).toEqual([]);
    if (diagnostics.length === 0) accepted++;
  });
  await fc.assert(property, OPTIONS);
  return accepted;
}

const textFrom = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { maxLength, size: "max" }).map((each) => each.join(""));

const WORDS = [
  "a",
  "b",
  "web",
  "/a",
  "./a:/b",
  "a:/b",
  "80",
  "1-2:3-4",
  "1s",
  "64m",
  "0",
  "",
  "$A",
  "${",
  "$(A)",
  "A=b",
  "CMD",
  "__proto__",
  "constructor",
  "metadata.name",
  "limits.cpu",
  "é",
];
const junk = fc.oneof(
  fc.constantFrom(null, true, -1, 1e21, [], {}, [null], ...WORDS),
  fc.jsonValue({ maxDepth: 2 }),
);

/** Values that mostly have a schema's shape, so that they get past it and into the converter. */
function prepared(schema) {
  const types = [schema.type ?? "string"].flat().map((type) => {
    if (schema.enum) return fc.constantFrom(...schema.enum);
    if (type === "boolean") return fc.boolean();
    if (type === "integer" || type === "number") return fc.constantFrom(0, 1, 2, 80);
    if (type === "array") return fc.array(prepared(schema.items), { maxLength: 2 });
    if (type === "string") return fc.oneof(fc.constantFrom("a", "b"), fc.constantFrom(...WORDS));
    return schema.properties === undefined
      ? fc.dictionary(
          fc.constantFrom("a", "b", "web", "__proto__"),
          prepared(schema.additionalProperties ?? {}),
          { maxKeys: 2 },
        )
      : someFields(schema);
  });
  return fc.oneof({ weight: 30, arbitrary: fc.oneof(...types) }, { weight: 1, arbitrary: junk });
}

function someFields({ properties, required = [] }) {
  const entries = Object.entries(properties).map(([key, field]) => ({
    key,
    field,
    entry: fc.tuple(fc.constant(key), prepared(field)),
  }));
  const supported = entries.filter(({ field }) => field.loss === undefined);
  const optional = fc.oneof(...[...entries, ...supported, ...supported].map(({ entry }) => entry));
  const always = entries.filter(({ key }) => required.includes(key)).map(({ entry }) => entry);
  return fc
    .tuple(fc.array(optional, { maxLength: 3 }), ...always)
    .map(([some, ...rest]) => Object.fromEntries([...some, ...rest]));
}

const SAMPLE = Buffer.from(`x-a: &a {image: busybox}
services:
  web:
    <<: *a
    command: sh -c "echo $$A é"
    ports: ["80:80"]
---
{"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "a"}, "data": {"a": "b"}}
`);

test("a file with damaged bytes", async () => {
  const encoded = fc.constantFrom(SAMPLE, Buffer.from(`\ufeff${SAMPLE.toString()}`, "utf16le"));
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  const damaged = fc.tuple(encoded, damage, fc.nat(2)).map(([bytes, changes, cut]) => {
    const copy = Buffer.from(bytes);
    for (const [at, byte] of changes) copy[at % copy.length] = byte;
    return copy.subarray(0, copy.length - cut);
  });
  expect(
    await fuzz(
      fc.oneof(
        damaged,
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      ),
    ),
  ).toBeGreaterThan(0);
});

test("YAML syntax in any order", async () => {
  const pieces = [
    "\n",
    "  ",
    "\t",
    "- ",
    ": ",
    "? ",
    "[",
    "]",
    "{",
    "}",
    ", ",
    "&a ",
    "*a ",
    "<<",
    "!reset ",
    "!!int ",
    "|",
    '"',
    "#",
    "---\n",
    "%YAML ",
    "services",
    "kind",
    "List",
    "items",
    "tasks",
    "a",
  ];
  expect(await fuzz(textFrom(pieces, 12))).toBeGreaterThan(0);
});

test("interpolation, in a file and in .env", async () => {
  const text = textFrom(
    ["$", "${", "${A", "}", "{", ":", "-", "+", "?", "A", "B", '"', "'", "\\", " #", "\nB="],
    8,
  );
  const accepted = await fuzz(
    fc.tuple(text, text),
    ([, env]) => ({ files: { ".env": `A=${env}` } }),
    ([value]) => stringify({ services: { a: { image: "a", environment: { V: value } } } }),
  );
  expect(accepted).toBeGreaterThan(OPTIONS.numRuns / 10);
});

test("Compose files, alone and overridden", async () => {
  const service = someFields(serviceSchema).map((fields) => ({ image: "a", ...fields }));
  const declared = {
    volumes: { a: null },
    networks: { a: null },
    secrets: { a: { file: "a" } },
    configs: { a: { content: "" } },
  };
  const file = fc
    .tuple(service, fc.oneof(fc.constant({}), someFields(fileSchema)))
    .map(([web, top]) => stringify({ services: { web, a: { image: "a" } }, ...declared, ...top }));
  const files = fc.record({ "a.yaml": file, "b.yaml": file }, { requiredKeys: ["a.yaml"] });
  expect(await fuzz(files, () => ({ files: { a: "A=b" } }))).toBeGreaterThan(OPTIONS.numRuns / 10);
});

test("Kubernetes workloads", async () => {
  const container = someFields(podSpecSchema.properties.containers.items).map((fields) => ({
    ...fields,
    name: "main",
    image: "a",
  }));
  const pod = fc
    .tuple(someFields(podSpecSchema), container)
    .map(([spec, first]) => ({ ...spec, containers: [first] }));
  const extra = fc.dictionary(
    fc.constantFrom("replicas", "completions", "strategy", "volumeClaimTemplates"),
    fc.oneof(fc.nat(3), junk),
    { maxKeys: 1 },
  );
  const manifest = fc.tuple(pod, extra, fc.nat(5)).map(([spec, more, which]) => {
    const outer = { template: { spec }, ...more };
    const [apiVersion, kind, body] = [
      ["v1", "Pod", spec],
      ["apps/v1", "Deployment", outer],
      ["apps/v1", "StatefulSet", outer],
      ["apps/v1", "DaemonSet", outer],
      ["batch/v1", "Job", { completionMode: "Indexed", ...outer }],
      ["batch/v1", "CronJob", { schedule: "@daily", jobTemplate: { spec: outer } }],
    ][which];
    return stringify({ apiVersion, kind, metadata: { name: "a", uid: "u" }, spec: body });
  });
  expect(await fuzz(manifest)).toBeGreaterThan(OPTIONS.numRuns / 10);
});

test("any value in any kind or short format", async () => {
  const kind = fc.constantFrom(
    "Pod",
    "Service",
    "Secret",
    "ConfigMap",
    "PersistentVolumeClaim",
    "List",
  );
  const object = fc.record(
    {
      apiVersion: fc.constant("v1"),
      kind,
      metadata: fc.oneof(fc.constant({ name: "a", uid: "u" }), junk),
      spec: junk,
      data: junk,
      items: junk,
    },
    { requiredKeys: ["apiVersion", "kind", "metadata"] },
  );
  const entries = fc.array(
    fc.record({ id: junk, command: junk, dependsOn: junk }, { requiredKeys: ["id", "command"] }),
    { maxLength: 2 },
  );
  const gopher = fc.record({
    version: junk,
    tasks: fc.array(fc.record({ name: junk, runner: junk }), { maxLength: 2 }),
  });
  expect(
    await fuzz(fc.oneof(object, entries, gopher).map((value) => stringify(value))),
  ).toBeGreaterThan(0);
});
