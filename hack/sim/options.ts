import { parseArgs } from "node:util";
import { getOwn } from "../../system/json.ts";
import { type Bug, BUGS } from "./bugs.ts";

export interface Options {
  first: number;
  count: number;
  trace: boolean;
  bug: Bug | undefined;
}

export function parseOptions(args: string[]): Options {
  const { seeds, from, trace, plant } = parseArgs({
    args,
    options: {
      seeds: { type: "string", default: "10000" },
      from: { type: "string", default: "1" },
      trace: { type: "boolean", default: false },
      plant: { type: "string" },
    },
  }).values;
  const bug = plant === undefined ? undefined : getOwn(BUGS, plant);
  if (plant !== undefined && bug === undefined) {
    throw new Error(`--plant must be one of ${Object.keys(BUGS).join(", ")}`);
  }
  return { first: Number(from), count: Number(seeds), trace, bug };
}
