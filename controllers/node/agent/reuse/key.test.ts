import { assert, property, record, stringMatching } from "fast-check";
import { expect, test } from "vitest";
import { filesRead, reuseKey } from "./key.ts";

const COMMIT = "${{ tasks.source.outputs.commit }}";
const OUTPUT = "${{ tasks.plan.outputs.flags }}";

const PARTS = [
  "step",
  "command",
  "arg",
  "variable",
  "env",
  "workingDir",
  "user",
  "image",
  "secret",
  "config",
  "output",
  "artifact",
  "file",
  "fileName",
  "artifactPath",
  "platform",
];
const INCIDENTAL = ["run", "commit", "otherFile"];

const keyOf = (v, command = v.command) =>
  reuseKey({
    task: {
      metadata: { uid: v.run, labels: { "orchctl.dev/step": v.step, "orchctl.dev/run": v.run } },
      spec: {
        image: "tool",
        command,
        args: [v.arg],
        variables: { V: v.variable },
        env: { E: v.env, FLAGS: OUTPUT, ORCH_COMMIT: COMMIT },
        workingDir: v.workingDir,
        user: v.user,
        inputs: ["src"],
        fetch: [{ from: "build", name: "out" }],
        artifacts: [{ name: "a", path: v.artifactPath }],
        dependsOn: [`${v.run}.build`],
        dnsScope: v.run,
      },
    },
    inputs: {
      data: { "secrets/s": { k: v.secret }, "config/c": { k: v.config } },
      values: { [OUTPUT]: v.output, [COMMIT]: v.commit },
      artifacts: { "build/out": { sha256: v.artifact }, "source/files": { sha256: v.commit } },
      images: { tool: { id: v.image } },
    },
    listing: [
      [`src/${v.fileName}`, `file ${v.file}`],
      ["README", `file ${v.otherFile}`],
    ],
    platform: v.platform,
  });

const word = stringMatching(/^[a-z", :]{0,6}$/);
const values = record(Object.fromEntries([...PARTS, ...INCIDENTAL].map((part) => [part, word])));
const holds = (check) =>
  assert(
    property(values, (v) => void check(v)),
    { seed: 1, numRuns: 50 },
  );

test.each(PARTS)("a change of its %s changes the key", (part) => {
  holds((v) => expect(keyOf({ ...v, [part]: `${v[part]}x` })).not.toBe(keyOf(v)));
});

test.each(INCIDENTAL)("another %s does not", (part) => {
  holds((v) => expect(keyOf({ ...v, [part]: `${v[part]}x` })).toBe(keyOf(v)));
});

test.each([
  ["commit", "echo $ORCH_COMMIT"],
  ["run", "echo $ORCH_RUN_ID"],
])("unless the step names its %s", (part, command) => {
  holds((v) => expect(keyOf({ ...v, [part]: `${v[part]}x` }, command)).not.toBe(keyOf(v, command)));
});

test.each([
  [["src"], ["lib/a", "src/a.ts", "src/b.md", "src/shared"]],
  [["./src/", "!src/shared", "!**/*.md"], ["src/a.ts"]],
  [["**/*.md"], ["README.md", "src/b.md"]],
  [["alias/a"], ["alias", "lib/a"]],
  [["."], ["README.md", "alias", "lib/a", "src/a.ts", "src/b.md", "src/shared"]],
])("%j reads %j", (patterns, expected) => {
  const listing = [
    ["README.md", "file"],
    ["alias", "link lib"],
    ["lib/a", "file"],
    ["src/a.ts", "file"],
    ["src/b.md", "file"],
    ["src/shared", "link ../lib"],
  ];
  expect(filesRead(patterns, listing).map(([path]) => path)).toEqual(expected);
});
