import { expect, test } from "vitest";
import { operationCounter } from "../../test/support/operations.ts";

// Counters are put only into code that is compiled after they are turned on.
const operationsOf = await operationCounter();
const { validate: conform } = await import("../schema/validate.ts");
const { typesOf } = await import("../schema/schema.ts");
const { BUILT_INS } = await import("./built-ins.ts");
const { checkObject } = await import("./check.ts");

const SMALL = 30;
/** These have the schema and rules of a Pipeline's or a Task's spec, which are counted there. */
const REPEATED = [
  "Run.spec.snapshot.",
  "Deployment.spec.template.spec.",
  "DaemonSet.spec.template.spec.",
  "BackupPlan.spec.verify.",
];
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const isValid = (schema, value) => conform(schema, value).problems.length === 0;

/** The least value that a schema accepts, made distinct by `i` where it can be. */
function sample(schema, i = 0, given = {}) {
  const [type] = typesOf(schema);
  if (schema.enum) return schema.enum[0];
  if (type === "boolean") return true;
  if (type === "array") return [sample(schema.items, i)];
  if (type === "integer" || type === "number") return i + 1;
  if (type === "string") {
    return [
      `a${i}`,
      `/a${i}`,
      `${i + 1}`,
      `10.0.${i >> 8}.${i & 255}`,
      "a",
      "1s",
      "YQ==",
      ".spec.a",
      ".status.a",
      "metadata.name",
      "2030-01-01T00:00:00Z",
    ].find((each) => isValid(schema, each));
  }
  const withFields = (names) => ({
    ...Object.fromEntries(names.map((name) => [name, sample(schema.properties[name], i)])),
    ...given,
  });
  const least = withFields((schema.required ?? []).filter((name) => !(name in given)));
  if (isValid(schema, least)) return least;
  const candidates = Object.keys(schema.properties ?? {}).map((name) => ({
    ...withFields([name]),
    ...least,
  }));
  return candidates.find((each) => isValid(schema, each)) ?? least;
}

/** Each list and map in a schema, with a function that makes a value in which it has so many items. */
function* collectionsIn(schema, path = "") {
  const { items, additionalProperties: values, properties = {} } = schema;
  if (items) {
    yield { path: `${path}[]`, make: (count, item) => times(count, (i) => item(items, i)) };
    for (const { path: inner, make } of collectionsIn(items, `${path}[]`)) {
      yield { path: inner, make: (...args) => [make(...args)] };
    }
  }
  if (typeof values === "object") {
    yield {
      path: `${path}{}`,
      make: (count, item) => Object.fromEntries(times(count, (i) => [`k${i}`, item(values, i)])),
    };
    for (const { path: inner, make } of collectionsIn(values, `${path}{}`)) {
      yield { path: inner, make: (...args) => ({ k: make(...args) }) };
    }
  }
  for (const [name, field] of Object.entries(properties)) {
    const asObject = { ...schema, type: "object" };
    for (const { path: inner, make } of collectionsIn(field, `${path}.${name}`)) {
      yield {
        path: inner,
        make: (...args) => ({
          ...sample(asObject, 0, { [name]: make(1, sample) }),
          [name]: make(...args),
        }),
      };
    }
  }
}

const samples = new Map();
const distinct = (schema, i) =>
  (samples.get(schema) ??
    samples
      .set(
        schema,
        times(10 * SMALL, (n) => sample(schema, n)),
      )
      .get(schema))[i];
/** Items that are all different, all the same, and of the wrong type. */
const ITEMS = [distinct, (schema) => distinct(schema, 0), () => [[]]];

/** How many times the work grows when `make`, which returns some objects, is given ten times the size. */
async function growthOf(definition, make) {
  const checking = (objects) => () => {
    for (const object of objects) {
      const checked = checkObject(definition, {
        ...object,
        metadata: { name: "a", ...object.metadata },
      });
      if (checked.object) definition.hostAccess?.(checked.object);
    }
  };
  const [small, large] = [checking(make(SMALL)), checking(make(10 * SMALL))];
  // The first use of a schema compiles it.
  small();
  const [before, after] = await operationsOf(small, large);
  return after / before;
}

test.each(BUILT_INS.map((definition) => [definition.kind, definition]))(
  "for each list and map of a %s, ten times the items is about ten times the work",
  async (_, definition) => {
    const worse = [];
    const collections = Array.from(collectionsIn(definition.schema)).filter(
      ({ path }) => !REPEATED.some((prefix) => `${definition.kind}${path}`.startsWith(prefix)),
    );
    for (const { path, make } of collections) {
      const growth = await growthOf(definition, (size) => ITEMS.map((item) => make(size, item)));
      if (growth > 13) worse.push(`${path}: ${Math.round(growth)}`);
    }
    expect(collections.length).toBeGreaterThan(0);
    expect(worse).toEqual([]);
  },
);

const steps = (size, fields) =>
  times(size, (i) => ({
    name: `s${i}`,
    image: "a",
    dependsOn: i === 0 ? [] : [`s${i - 1}`],
    ...(i === 0 ? {} : fields),
  }));
const names = (size, fields) => times(size, (i) => ({ name: `a${i}`, ...fields(i) }));

test.each([
  [
    "shared variables and steps",
    "Pipeline",
    (size) => ({
      env: Object.fromEntries(times(size, (i) => [`E${i}`, "x"])),
      tasks: steps(size, {}),
    }),
  ],
  [
    "a chain that reads its first step",
    "Pipeline",
    (size) => ({ tasks: steps(size, { env: { A: "${{ tasks.s0.outputs.a }}" } }) }),
  ],
  [
    "a chain that reads a step which is not there",
    "Pipeline",
    (size) => ({ tasks: steps(size, { env: { A: "${{ tasks.z.outputs.a }}" } }) }),
  ],
  [
    "artifacts and fetches",
    "Pipeline",
    (size) => ({
      defaults: { image: "a" },
      tasks: [
        { name: "a", artifacts: names(size, () => ({ path: "p" })) },
        { name: "b", dependsOn: ["a"], fetch: names(size, () => ({ from: "a" })) },
      ],
    }),
  ],
  [
    "volumes and mounts",
    "Task",
    (size) => ({
      image: "a",
      volumes: names(size, () => ({ emptyDir: {} })),
      volumeMounts: names(size, (i) => ({ mountPath: `/${i}` })),
    }),
  ],
])("%s that grow together are linear too", async (_, kind, specOf) => {
  const definition = BUILT_INS.find((each) => each.kind === kind);
  expect(await growthOf(definition, (size) => [{ spec: specOf(size) }])).toBeLessThan(13);
});

test("the count does notice quadratic work", async () => {
  const validate = ({ metadata: { finalizers } }) =>
    finalizers.filter((each) => !finalizers.includes(each));
  const definition = { ...BUILT_INS[0], validate };
  expect(
    await growthOf(definition, (size) => [{ metadata: { finalizers: times(size, String) } }]),
  ).toBeGreaterThan(20);
});
