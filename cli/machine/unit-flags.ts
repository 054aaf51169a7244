import { Command, type OptionValues } from "commander";
import { withAgentFlags, withServerFlags } from "../daemon-flags.ts";
import type { Role } from "../daemon/unit.ts";

/** A daemon's flags, each as one word, and what they come to. */
export interface UnitFlags {
  words: string[];
  values: OptionValues;
}

const DEFINITIONS = { server: withServerFlags, agent: withAgentFlags };

/** Throws for a flag that the daemon would refuse. */
export function parseUnitFlags(role: Role, args: readonly string[]): UnitFlags {
  const command = DEFINITIONS[role](new Command(role).exitOverride());
  const words: string[] = [];
  for (const option of command.options) {
    command.on(`option:${option.name()}`, (value?: string) =>
      words.push(`--${option.name()}${value === undefined ? "" : `=${value}`}`),
    );
  }
  command.parse(args, { from: "user" });
  return { words, values: command.opts() };
}

/** Each of `given` takes the place of the earlier flag of its name, or of its opposite. */
export function mergeFlags(earlier: readonly string[], given: readonly string[]): string[] {
  const nameOf = (word: string): string => word.replaceAll(/^--(no-)?|=.*$/gs, "");
  const replaced = new Set(given.map(nameOf));
  return [...earlier.filter((word) => !replaced.has(nameOf(word))), ...given];
}
