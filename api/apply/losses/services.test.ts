import { expect, test } from "vitest";
import { serviceProblems } from "./services.ts";

const service = (name, aliases) => ({
  apiVersion: "v1",
  kind: "Service",
  metadata: { name, annotations: { "orchctl.dev/aliases": aliases } },
});
const task = (spec) => ({
  apiVersion: "orchctl.dev/v1",
  kind: "Task",
  metadata: { name: "web" },
  spec,
});
const secret = (text) => ({
  apiVersion: "v1",
  kind: "Secret",
  metadata: { name: "web" },
  data: { A: Buffer.from(text).toString("base64") },
});
const live = [service("shop-redis", "redis")];

test.each([
  ["a variable for a host", task({ env: { CACHE_HOST: "redis" } })],
  ["a URL with a login", secret("redis://u:p@redis/0")],
  ["a host and port", task({ args: ["--cache=redis:6379"] })],
])("%s names a Service that goes, unless another takes its name", (_, user) => {
  expect(serviceProblems(live, [user])).toEqual([expect.stringContaining("the host redis,")]);
  expect(serviceProblems(live, [user, service("shop-cache", "cache,redis")])).toEqual([]);
});

test.each([
  ["a driver", task({ env: { CACHE_DRIVER: "redis" } })],
  ["a scheme", secret("redis://cache:6379")],
  ["a longer name", task({ env: { A: "redis://redis.example.com", B: "my-redis:6379" } })],
])("%s does not", (_, user) => {
  expect(serviceProblems(live, [user])).toEqual([]);
});
