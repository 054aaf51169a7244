import { expect, test } from "vitest";
import { formatRoute, parseRoute } from "./route.ts";

test("a route survives being written and read", () => {
  const route = {
    namespace: "team",
    section: "tasks",
    name: "ci-1.test",
    filter: "a&b ?#/",
    page: 3,
    attempt: 2,
  };
  expect(parseRoute(formatRoute(route))).toEqual(route);
});

test("what makes no sense takes its default", () => {
  expect(parseRoute("")).toEqual({ section: "overview" });
  expect(parseRoute("/team/pods?page=-1&attempt=x")).toEqual({
    namespace: "team",
    section: "overview",
  });
});
