import { expect, test } from "vitest";
import { EngineRefusal } from "./engine.ts";
import { pullRemedy, startErrorOf } from "./inspection.ts";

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
