import { parseArgs } from "node:util";
import { getOwn } from "../../system/json.ts";
import { type Bug, BUGS } from "./bugs.ts";

export interface Options {
  first: number;
  count: number;
  trace: boolean;
  keepGoing: boolean;
  bug: Bug | undefined;
}

export function parseOptions(args: string[]): Options {
  const { values } = parseArgs({
    args,
    options: {
      seeds: { type: "string", default: "10000" },
      from: { type: "string", default: "1" },
      trace: { type: "boolean", default: false },
      plant: { type: "string" },
      "keep-going": { type: "boolean", default: false },
    },
  });
  const { seeds, from, trace, plant, "keep-going": keepGoing } = values;
  const bug = plant === undefined ? undefined : getOwn(BUGS, plant);
  if (plant !== undefined && bug === undefined) {
    throw new Error(`--plant must be one of ${Object.keys(BUGS).join(", ")}`);
  }
  return { first: Number(from), count: Number(seeds), trace, keepGoing, bug };
}
