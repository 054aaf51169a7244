import { resolve } from "node:path";
import { InvalidArgumentError, Option } from "commander";

export function checked<T>(
  parse: (value: string, earlier?: T) => T,
  allows: (result: T) => boolean,
  wants: string,
): (value: string, earlier?: T) => T {
  return (value, earlier) => {
    const result = parse(value, earlier);
    if (!allows(result)) throw new InvalidArgumentError(`It must be ${wants}.`);
    return result;
  };
}

export function parsed<T>(
  flags: string,
  description: string,
  parse: (value: string) => T,
  initial: string,
): Option {
  return new Option(flags, description).argParser(parse).default(parse(initial), initial);
}

export const path = (value: string): string => resolve(value);
