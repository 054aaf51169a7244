import { describe, expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { convert, refusal } from "../../test/support/formats.ts";

const TASK = `apiVersion: orchctl.dev/v1
kind: Task
metadata:
  name: greet
spec:
  image: busybox
  command: |
    echo "grüße 世界"
    echo done
`;

const FORMATS = {
  "our own": TASK,
  Kubernetes: `apiVersion: v1
kind: Pod
metadata:
  name: greet
spec:
  containers:
    - name: main
      image: busybox
      args: [echo, grüße 世界]
`,
  Compose: `services:
  greet:
    image: busybox
    environment:
      WORD: grüße 世界
    volumes: [./données:/data]
`,
  Gopher: `version: v0.0.1
tasks:
  - name: greet
    runner: busybox
    command: [echo, grüße 世界]
`,
  "task list": `- id: Grüße
  command: echo 世界
`,
};

const utf16 = (text) => Buffer.from(text, "utf16le");

const SAVINGS = {
  "a UTF-8 byte-order mark": (text) => `\ufeff${text}`,
  "UTF-16 from PowerShell": (text) => utf16(`\ufeff${text.replaceAll("\n", "\r\n")}`),
  "big-endian UTF-16": (text) => utf16(`\ufeff${text}`).swap16(),
  "UTF-16 without a mark": utf16,
  CRLF: (text) => text.replaceAll("\n", "\r\n"),
  "no final newline": (text) => `${text}# the end`,
  "empty and comment-only documents": (text) => `---\n# nothing\n---\n${text}---\n---\n`,
  JSON: (text) => JSON.stringify(parse(text)),
  "JSON indented with tabs": (text) => JSON.stringify(parse(text), null, "\t"),
  "flow style": (text) => stringify(parse(text), { collectionStyle: "flow" }),
};

describe.each(Object.entries(FORMATS))("%s format", (_, clean) => {
  test.each(Object.entries(SAVINGS))("gives the same objects with %s", async (_name, save) => {
    const { objects } = await convert(clean);
    expect(JSON.stringify(objects)).toContain("世界");
    expect((await convert(save(clean))).objects).toEqual(objects);
  });
});

describe("scalars", () => {
  const WORDS = ["1.10", "01234", "no", "22:22", "1e3", "0x1F", "2020-01-01", "TRUE", "1_000"];
  const flow = `{${WORDS.map((word, i) => `V${i}: ${word}`).join(", ")}}`;
  const list = `[${WORDS.map((word, i) => `{name: V${i}, value: ${word}}`).join(", ")}]`;

  test.each([
    ["a Task", `${TASK}  env: ${flow}`],
    ["a Task with Kubernetes' list", `${TASK}  env: ${list}`],
    ["a Pod", `${FORMATS.Kubernetes}      env: ${list}`],
    ["Compose", `services: {a: {image: busybox, environment: ${flow}}}`],
  ])("arrive as typed in the env of %s", async (_, text) => {
    expect(Object.values((await convert(text)).find("Task").spec.env)).toEqual(WORDS);
  });

  test("are booleans, numbers and octal modes where the schema wants them", async () => {
    const { find } = await convert(`${TASK}  hostNetwork: yes
  retries: 010
  volumes: [{name: v, secret: {secretName: s, defaultMode: 0400}}]`);
    expect(find("Task").spec).toMatchObject({
      hostNetwork: true,
      retries: 10,
      volumes: [{ secret: { defaultMode: 0o400 } }],
    });
  });
});

test("a mapping's own keys win over merged ones, and earlier merges over later", async () => {
  const { find } = await convert(`${TASK}  variables: &a {A: a, B: a}
  nodeSelector: &b {B: b, C: b}
  env: {<<: [*a, *b], A: own}`);
  expect(find("Task").spec.env).toEqual({ A: "own", B: "a", C: "b" });
});

const bomb = Array.from({ length: 12 }, (_, i) =>
  i === 0 ? "a0: &a0 [x, x]" : `a${i}: &a${i} [${`*a${i - 1}, `.repeat(9)}]`,
).join("\n");

test.each([
  ["a tab", TASK.replace("  image", "\timage"), /^f.yaml:6: .*indented with a tab/],
  ["a no-break space", TASK.replace(" Task", "\u00a0Task"), /^f.yaml:2: .*no-break space/],
  ["a code fence", `\`\`\`yaml\n${TASK}\`\`\``, /^f.yaml:1: .*Markdown/],
  ["a // comment", `// note\n${TASK}`, /^f.yaml:1: a comment starts with "#"/],
  ["a duplicate key", `${TASK}  image: other`, /^f.yaml:10: .*"image" is given twice.*line 6/],
  ["a code page", Buffer.from(TASK.replace("世界", ""), "latin1"), /^f.yaml:8: .*code page/],
  ["UTF-32", Buffer.from("fffe000061000000", "hex"), /^f.yaml:1: .*UTF-32/],
  ["half a UTF-16 character", Buffer.from("fffe61", "hex"), /^f.yaml:1: .*UTF-16/],
  ["a binary file", "kind: a\nb\0", /^f.yaml:2: .*NUL/],
  ["a template value", TASK.replace("busybox", "{{ .Values.image }}"), /^f.yaml:6: .*template/],
  ["a template block", `{{- if .Values.on }}\n${TASK}{{- end }}`, /^f.yaml:\d+: .*template/],
  ["a template in a word", TASK.replace("busybox", "app:{{ tag }}"), /^f.yaml:6: .*template/],
  ["a quoted template", TASK.replace("greet", '"{{ name }}"'), /^f.yaml:4: .*template/],
  ["kind: task", TASK.replace("Task", "task"), /^f.yaml:2: kind: .*did you mean "Task"/],
  ["kind: deployment", "apiVersion: apps/v1\nkind: deployment", /:2: .*mean "Deployment"/],
  ["a wrong version", "apiVersion: v1\nkind: Job", /^f.yaml:1: apiVersion: must be batch\/v1/],
  ["no version", "kind: Pod", /apiVersion: is required; for a Pod it is v1/],
  ["a merge conflict", `<<<<<<< HEAD\n${TASK}=======\n`, /merge conflict/],
  ["an unknown format", "\nfruit: apple", /^f.yaml:2: this is not a format/],
  ["an alias bomb", bomb, /^f.yaml:\d+: .*aliases expand past the limit/],
  ["a circular alias", "a: &a [*a]", /inside its own anchor/],
  ["an unknown tag", `${TASK}  env: {A: !secret db}`, /^f.yaml:10: the tag !secret is not known/],
  ["an alias with no anchor", "a: *.txt", /no anchor/],
  ["deep flow nesting", "[".repeat(100_000), /limit of 100 levels/],
  ["deep block nesting", `${"- ".repeat(5000)}x`, /limit of 100 levels/],
  ["a large object", `${TASK}  args: [${"x".repeat(2 ** 20)}]`, /limit of 1 MiB/],
])("%s is refused with its cause and line", async (_, content, message) => {
  expect(await refusal(content)).toMatch(message);
});

test("more aliases than the YAML library allows by default are fine", async () => {
  const { find } = await convert(`${TASK}  args: [&a x${", *a".repeat(500)}]`);
  expect(find("Task").spec.args).toHaveLength(501);
});
