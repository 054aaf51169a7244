// Checks that each folder of the product imports only what it may. `npm run lint` runs this.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { layerProblems } from "./layers.ts";

const NOT_PRODUCT = new Set(["dist", "hack", "node_modules", "test"]);

const problems = readdirSync(".", { withFileTypes: true })
  .filter(
    (entry) => entry.isDirectory() && !entry.name.startsWith(".") && !NOT_PRODUCT.has(entry.name),
  )
  .flatMap(({ name }) =>
    readdirSync(name, { recursive: true, encoding: "utf8" }).map((file) => join(name, file)),
  )
  .filter((file) => /\.tsx?$/.test(file) && !file.endsWith(".test.ts"))
  .flatMap((file) => layerProblems(file, readFileSync(file, "utf8")));
for (const problem of problems) console.error(problem);
process.exitCode = problems.length === 0 ? 0 : 1;
