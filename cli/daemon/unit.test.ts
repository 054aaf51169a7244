import { expect, test } from "vitest";
import { commandIn, formatUnit, withProgram } from "./unit.ts";

test("a unit's command line reads back as it was given, also under another program", () => {
  const flags = ["server", "--name=a b", '--x="$HOME" 100% \\n', "--y=$$%%\n"];
  const unit = formatUnit({
    role: "server",
    argv: ["/my node", "/old.js", ...flags],
    dataDir: "/d",
    dockerHost: undefined,
  });
  expect(commandIn(unit)).toEqual(["/my node", "/old.js", ...flags]);
  expect(commandIn(withProgram(unit, "/node", "/new.js"))).toEqual(["/node", "/new.js", ...flags]);
});
