#!/usr/bin/env node
// The `orchctl` executable. Each everyday command is also built as one script of its own, with V8's
// code cache, which starts in half the time. V8 passes over a cache that another Node has made.

import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { Script } from "node:vm";

function runCached(file: string): void {
  const cache = `${file}.cache`;
  const script = new Script(readFileSync(file, "utf8"), {
    filename: file,
    cachedData: existsSync(cache) ? readFileSync(cache) : undefined,
  });
  // The build sets this. At the exit, the cache holds every function that has run.
  if (process.env["ORCHCTL_WRITE_CODE_CACHE"]) {
    process.once("exit", () => writeFileSync(cache, script.createCachedData()));
  }
  script.runInThisContext()(require);
}

const [, , command = ""] = process.argv;
const own = join(__dirname, "commands", `${command}.js`);
if (/^\w+$/.test(command) && existsSync(own)) runCached(own);
else void import(pathToFileURL(join(__dirname, "orchctl.js")).href);
