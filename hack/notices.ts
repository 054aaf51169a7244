import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** The licences of the npm packages in these folders. */
export function noticesOf(folders: Iterable<string>): string {
  return Array.from(folders, (folder) => {
    const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
    const text =
      file === undefined
        ? /"license": "(.*)"/.exec(readFileSync(join(folder, "package.json"), "utf8"))?.[1]
        : readFileSync(join(folder, file), "utf8");
    return `## ${folder.split("node_modules/").at(-1)}\n\n${text}\n`;
  }).join("\n");
}
