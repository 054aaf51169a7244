import { expect, test } from "vitest";
import { EngineRefusal } from "./engine.ts";
import { exitCodeOf, pullRemedy, startErrorOf } from "./inspection.ts";

test.each([
  "Bind for 0.0.0.0:8080 failed: port is already allocated",
  "Bind for :::8080 failed: port is already allocated",
  "Error starting userland proxy: listen tcp4 0.0.0.0:8080: bind: address already in use",
  "failed to bind host port for 0.0.0.0:8080:172.17.0.2:80/tcp: address already in use",
  "failed to bind host port [::]:8080/tcp: address already in use",
])("the port in use is the host's in: %s", (message) => {
  expect(startErrorOf(new EngineRefusal(500, message), {}).message).toMatch(/^port 8080 is in use/);
});

test.each([
  ["toomanyrequests: You have reached your unauthenticated pull rate limit", /limiting/],
  ["received unexpected HTTP status: 429 Too Many Requests", /limiting/],
  ["pull access denied for shop/web", /docker login/],
  ["manifest for shop/web:9 not found", /name and tag/],
])("a pull that fails with %s gets advice that fits", (message, advice) => {
  expect(pullRemedy(message)).toMatch(advice);
});

test("the code 255 is a container's own, unless the machine booted while it ran", () => {
  const state = { ExitCode: 255, StartedAt: "2030-01-02", FinishedAt: "2030-01-04" };
  const boots = ["2030-01-01", "2030-01-03", "2030-01-05"];
  expect(boots.map((boot) => exitCodeOf(state, Date.parse(boot)))).toEqual([255, undefined, 255]);
});
