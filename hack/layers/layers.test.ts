import { expect, test } from "vitest";
import { layerProblems } from "./layers.ts";

test.each([
  ["api/formats/yaml.ts", "../../cli/exit.ts"],
  ["api/objects/task.ts", "../wire/status.ts"],
  ["api/server/server.ts", "../../controllers/loop/context.ts"],
  ["controllers/cluster/gc/gc.ts", "../scheduler/scheduler.ts"],
  ["controllers/cluster/loops.ts", "../node/node.ts"],
  ["controllers/node/prober/prober.ts", "../agent/agent.ts"],
  ["dashboard/page/app.tsx", "../server/handler.ts"],
])("%s may not import %s", (file, specifier) => {
  for (const source of [`import type { A } from "${specifier}";`, `await import("${specifier}")`]) {
    expect(layerProblems(file, source)).toEqual([expect.stringContaining("may not import")]);
  }
});

test("a folder imports itself and what is listed for it", () => {
  const source = 'import "./graph.ts"; import { a } from "../../loop/context.ts";';
  expect(layerProblems("controllers/cluster/gc/gc.ts", source)).toEqual([]);
});

test("a new folder has to be listed", () => {
  expect(layerProblems("api/extras/thing.ts", "")).toEqual([expect.stringContaining("no layer")]);
});
