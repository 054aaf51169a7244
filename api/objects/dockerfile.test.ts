import { expect, test } from "vitest";
import { baseImagesOf, parseDockerfile, reachProblems } from "./dockerfile.ts";

test.each([
  ["FROM a AS first\nFROM first\nfrom --platform=linux/amd64 b\nFROM scratch", {}, ["a", "b"]],
  ["ARG TAG=1\nFROM a:${TAG}\nARG TAG=2\nFROM b:$TAG", {}, ["a:1", "b:1"]],
  ["ARG TAG=1\nFROM a:$TAG", { TAG: "3" }, ["a:3"]],
  ["ARG TAG\r\nFROM \\\r\n# why\r\n  a:${TAG:-4}", {}, ["a:4"]],
])("the base images of %j with %j", (text, args, images) => {
  expect(baseImagesOf(parseDockerfile(text), args)).toEqual(images);
});

test.each([
  "ADD https://example.com/a /",
  "add --chown=1:1 git@example.com:a.git /",
  "A\\\nDD http://example.com/a /",
  "# escape=`\nA`\nDD http://example.com/a /",
  "ARG URL\nADD $URL /",
  'ADD ["http\\u003a//example.com/a", "/"]',
  "ONBUILD ADD http://example.com/a /",
  "# syntax=example.com/other",
])("%j could have the engine connect somewhere", (text) => {
  expect(reachProblems(parseDockerfile(text), {})).toHaveLength(1);
});

test("an ordinary Dockerfile could not", () => {
  const text =
    "# syntax=docker/dockerfile:1\nFROM a\nADD --chown=1:1 a.tgz /\nRUN wget http://example.com/a";
  expect(reachProblems(parseDockerfile(text), {})).toEqual([]);
});
