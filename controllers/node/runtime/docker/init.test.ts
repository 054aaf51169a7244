import { expect, test } from "vitest";
import { withInit } from "./init.ts";

test.each([
  ["a string command", { Entrypoint: ["sh", "-c", "a; b"] }, {}, "script"],
  ["a shell in the image's CMD", {}, { Cmd: ["/bin/bash", "-c", "a"] }, "script"],
  [
    "arguments for an image with no entrypoint",
    { Cmd: ["python3", "app.py"] },
    { Cmd: ["sh"] },
    "init",
  ],
  ["a list command", { Entrypoint: ["sleep", "9"] }, { Entrypoint: ["/entry.sh"] }, "init"],
  ["an image's own entrypoint", { Cmd: ["postgres"] }, { Entrypoint: ["/entry.sh"] }, "as it is"],
  ["a shell through env", { Entrypoint: ["/usr/bin/env", "A=1", "bash", "-c", "a"] }, {}, "script"],
  ["a script's file", { Entrypoint: ["/ci/deploy.sh"] }, {}, "script"],
  ["an entrypoint script", { Entrypoint: ["docker-entrypoint.sh", "postgres"] }, {}, "init"],
  ["an image's own script", {}, { Entrypoint: ["/start.sh"] }, "as it is"],
  ["an image's own CMD", {}, { Cmd: ["nginx"] }, "as it is"],
  ["an init", { Entrypoint: ["/init"] }, {}, "as it is"],
  [
    "a script that hands over to an init",
    { Entrypoint: ["sh", "-c", "setup; exec /init"] },
    {},
    "as it is",
  ],
])("%s gets the init that it needs", (_, config, image, expected) => {
  const { HostConfig, Env } = withInit(config, image, 10_000);
  const withoutScript = HostConfig?.Init ? "init" : "as it is";
  expect(Env === undefined ? withoutScript : "script").toBe(expected);
});
