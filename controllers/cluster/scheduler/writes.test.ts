import { expect, test } from "vitest";
import { Writes } from "./writes.ts";

test("a task whose skip waits behind another write still holds its group back", async () => {
  const context: any = { client: { updateStatus: async () => {} } };
  const writes = new Writes(context);
  const task = { metadata: { name: "first" }, status: { phase: "Pending" } };
  const holdsBack = () => writes.isWritingAny(() => true);
  await writes.send(task, { phase: "Pending", message: "waits" }, new AbortController().signal);
  expect(holdsBack()).toBe(false);
  writes.expect("first", { phase: "Skipped" });
  expect(holdsBack()).toBe(true);
  writes.settle("first");
  expect(holdsBack()).toBe(false);
});
