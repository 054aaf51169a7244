import { expect, test } from "vitest";
import { convert, refusal } from "../../test/support/formats.ts";

test("a Gopher file is a Pipeline named after it, whose containers stay by default", async () => {
  const { find } = await convert({
    "jobs/My Tasks.yaml": `version: v0.0.1
tasks:
  - {name: a, runner: busybox, command: [echo, 1.10], cleanup: true}
  - {name: b, runner: busybox, command: echo hi}`,
  });
  expect(find("Pipeline", "my-tasks").spec.tasks).toEqual([
    { name: "a", image: "busybox", args: ["echo", "1.10"], cleanup: "OnSuccess" },
    { name: "b", image: "busybox", args: ["sh", "-c", "echo hi"], cleanup: false },
  ]);
});

const ENTRIES = `[{id: Build_App, command: make}, {id: build-app, command: ls, dependsOn: Build_App, retries: 2}]`;

test.each([ENTRIES, `tasks: ${ENTRIES}`])("ids may be any text, and stay apart", async (text) => {
  const [first, second] = (await convert(text)).find("Pipeline").spec.tasks;
  expect(first.displayName).toBe("Build_App");
  expect(first.name).not.toBe(second.name);
  expect(second).toEqual({ name: "build-app", command: "ls", retries: 2, dependsOn: [first.name] });
});

test.each([
  ["- {id: a, command: x}\n- {id: a, command: y}", /^f.yaml:2: \[1\].id: "a" is used twice/],
  ["- {id: fetch, command: x}\n- {id: b, command: y, dependsOn: [fech]}", /:2: .*mean "fetch"/],
  ["- {id: A, command: x, dependsOn: B}\n- {id: B, command: y, dependsOn: A}", /:1: .*A.*B.*A/],
  ["- id: a\n  command: x\n  retrys: 2", /^f.yaml:3: \[0\].retrys: unknown field.*"retries"/],
  ["version: v0.0.1\ntasks:\n  - name: a", /^f.yaml:3: tasks\[0\].runner: is required/],
])("%j is refused at its line", async (text, message) => {
  expect(await refusal(text)).toMatch(message);
});
